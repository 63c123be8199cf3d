#include "core/jackknife/score_sweep.hpp"

namespace dyadreg {

SweepPlan::SweepPlan(const Linearised& linearised, const Team& team)
    : full(linearised), tile_starts{0}, kept(Array<Pack>::unset(256)) {
  constexpr Index kLeastRows = 48;
  const Index* starts = full.effects.group_starts.data;
  for (Index group = 1; group <= full.effects.groups(); ++group) {
    const Index rows = starts[group] - starts[tile_starts.back()];
    if (rows < kLeastRows && group < full.effects.groups()) continue;
    tile_starts.push_back(group);
    longest_tile = std::max(longest_tile, rows);
  }
  for (Index byte = 0; byte < kept.rows; ++byte) {
    for (Index place = 0; place < Pack::kSize; ++place) kept[byte][place] = !(byte >> place & 1);
  }
  if (full.family.linear || full.family.bend != 0) return;
  outcomes = Matrix::unset(full.rows(), 3);
  const Rows& given = full.fit.model.rows;
  for_ranges(team, full.rows(), [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) {
      const Index row = full.effects.order[n];
      outcomes(n, 0) = given.y[row];
      outcomes(n, 1) = given.weights.data ? given.weights[row] : 1;
      outcomes(n, 2) = full.fit.eta[row];
    }
  });
}

ScoreSweep::ScoreSweep(const SweepPlan& plan, const Team& team)
    : plan_(plan),
      full_(plan.full),
      team_(team),
      deleted_(Array<std::uint8_t>::zeros(full_.rows())),
      scores_(Array<Pack>::unset(plan.longest_tile)),
      curvatures_(Array<Pack>::unset(plan.longest_tile)),
      group_effects_(Array<Pack>::zeros(
          plan.is_general() && full_.is_grouped() ? full_.effects.groups() : 0)) {}

void ScoreSweep::toggle(Index unit, Index place) {
  for (Index entry = full_.index.begin(unit); entry < full_.index.begin(unit + 1); ++entry) {
    deleted_[full_.index.row(entry)] ^= static_cast<std::uint8_t>(1 << place);
  }
}

// How far each row's index has moved, but for its group's effect.
template <Index kSlots>
DYADREG_INLINE void ScoreSweep::find_moves(Index begin, Index end, const Pack* point) {
  constexpr Index kAhead = 24;
  const Index slots = kSlots < 0 ? full_.effects.slots.cols : kSlots, stride = full_.panel.cols;
  const Index last = full_.rows() - 1;
  const Code* levels = full_.effects.slots.data;
  Pack* moves = scores_.data - begin;
  for (Index left = 0; left < full_.spanning; left += 4) {
    const Pack* coef = point + full_.effects.levels + left;
    const Pack c0 = coef[0], c1 = coef[1], c2 = coef[2], c3 = coef[3];
    const auto from_columns = [&, x = full_.panel.data + left](Index n) {
      const double* row = x + n * stride;
      return (Pack::of(row[0]) * c0 + Pack::of(row[1]) * c1) + Pack::of(row[2]) * c2 +
             Pack::of(row[3]) * c3;
    };
    if (left) {
      for (Index n = begin; n < end; ++n) moves[n] += from_columns(n);
      continue;
    }
    for (Index n = begin; n < end; ++n) {
      Pack move = from_columns(n);
      for (Index s = 0; s < slots; ++s) {
        prefetch(point + levels[std::min(n + kAhead, last) * slots + s]);
        move += point[levels[n * slots + s]];
      }
      put(moves[n], move);
    }
  }
}

// Turns the moves into scores and curvatures, by the family's own formulas.
void ScoreSweep::evaluate(Index begin, Index end) {
  constexpr Index kRun = 32;
  Pack y[kRun], prior[kRun], eta[kRun];
  for (Index first = begin; first < end; first += kRun) {
    const Index count = std::min(kRun, end - first);
    Pack *scores = &scores_[first - begin], *curvatures = &curvatures_[first - begin];
    for (Index at = 0; at < count; ++at) {
      const double* row = plan_.outcomes.row(first + at);
      put(y[at], Pack::of(row[0]));
      put(prior[at], Pack::of(row[1]) * plan_.kept[deleted_[first + at]]);
      put(eta[at], Pack::of(row[2]) + scores[at]);
      if (group_effects_.rows) eta[at] += group_effects_[full_.groups[first + at]];
    }
    full_.family.working_values(count * Pack::kSize, y->places(), prior->places(), eta->places(),
                                curvatures->places(), scores->places());
    for (Index at = 0; at < count; ++at) scores[at] *= curvatures[at];
  }
}

DYADREG_INLINE void ScoreSweep::add_coefficients(Index begin, Index end, Pack* gradient) const {
  const Index stride = full_.panel.cols;
  for (Index left = 0; left < full_.spanning; left += 4) {
    Pack s0 = Pack::of(0), s1 = s0, s2 = s0, s3 = s0;
    const double* row = full_.panel.row(begin) + left;
    for (Index at = 0; at < end - begin; ++at, row += stride) {
      const Pack& score = scores_.data[at];
      s0 += Pack::of(row[0]) * score;
      s1 += Pack::of(row[1]) * score;
      s2 += Pack::of(row[2]) * score;
      s3 += Pack::of(row[3]) * score;
    }
    Pack* out = gradient + full_.effects.levels + left;
    out[0] += s0;
    out[1] += s1;
    out[2] += s2;
    out[3] += s3;
  }
}

// For a quadratic or an exponential loss, taking each row's share of its group's score is exactly
// what solving for the group's effect does. For any other it is one Newton step.
template <ScoreSweep::Loss kLoss, Index kSlots>
DYADREG_FLATTEN void ScoreSweep::run(const Pack* point, Pack* gradient) {
  const Index slots = kSlots < 0 ? full_.effects.slots.cols : kSlots, stride = full_.panel.cols;
  const Index* starts = full_.effects.group_starts.data;
  const Code* levels = full_.effects.slots.data;
  const double *weights = full_.weights.data, *residuals = full_.panel.data + full_.spanning;
  const std::uint8_t* deleted = deleted_.data;
  const Pack* kept = plan_.kept.data;
  const double bend = full_.family.bend;
  const bool is_grouped = full_.is_grouped();
  Pack lag = Pack::of(0);
  for (std::size_t tile = 1; tile < plan_.tile_starts.size(); ++tile) {
    if (tile % 1024 == 0) team_.check();
    const Index first_group = plan_.tile_starts[tile - 1], end_group = plan_.tile_starts[tile];
    const Index begin = starts[first_group], end = starts[end_group];
    Pack *scores = scores_.data - begin, *curvatures = curvatures_.data - begin;
    find_moves<kSlots>(begin, end, point);
    if constexpr (kLoss == Loss::kGeneral) evaluate(begin, end);
    if constexpr (kLoss == Loss::kExponential) {
      for (Index n = begin; n < end; ++n) {
        put(scores[n], rough_expm1(within(Pack::of(bend) * scores[n], 300)));
      }
    }
    for (Index group = first_group; group < end_group; ++group) {
      const Index first = starts[group], last = starts[group + 1];
      Pack score_sum = Pack::of(0), curvature_sum = Pack::of(1e-300);
      for (Index n = first; n < last; ++n) {
        for (Index s = 0; s < slots; ++s) prefetch(gradient + levels[n * slots + s]);
        if constexpr (kLoss != Loss::kGeneral) {
          const Pack weight = Pack::of(weights[n]) * kept[deleted[n]];
          const Pack change = weight * scores[n], score = weight * Pack::of(residuals[n * stride]);
          const bool is_quadratic = kLoss == Loss::kQuadratic;
          put(scores[n], is_quadratic ? score - change : score - Pack::of(bend) * change);
          put(curvatures[n], is_quadratic ? weight : weight + change);
        }
        score_sum += scores[n];
        curvature_sum += curvatures[n];
      }
      const Pack effect = is_grouped ? score_sum / curvature_sum : Pack::of(0);
      for (Index n = first; n < last; ++n) {
        const Pack score = scores[n] - curvatures[n] * effect;
        put(scores[n], score);
        for (Index s = 0; s < slots; ++s) gradient[levels[n * slots + s]] += score;
      }
      if (kLoss == Loss::kGeneral && is_grouped) {
        const Pack step = within(effect, 1);
        group_effects_[group] += step;
        lag += score_sum * effect * step * step;
      }
    }
    add_coefficients(begin, end, gradient);
  }
  lag_ = lag;
}

void ScoreSweep::add_gradient(const Pack* point, Pack* gradient) {
  const auto with_loss = [&](auto slots) {
    if (plan_.is_general()) return run<Loss::kGeneral, -1>(point, gradient);
    if (full_.family.linear) return run<Loss::kQuadratic, slots>(point, gradient);
    run<Loss::kExponential, slots>(point, gradient);
  };
  team_.check();
  if (full_.effects.slots.cols == 1) return with_loss(std::integral_constant<Index, 1>());
  if (full_.effects.slots.cols == 2) return with_loss(std::integral_constant<Index, 2>());
  with_loss(std::integral_constant<Index, -1>());
}

}  // namespace dyadreg
