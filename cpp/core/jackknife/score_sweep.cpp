#include "core/jackknife/score_sweep.hpp"

namespace dyadreg {

SweepPlan::SweepPlan(const Linearised& linearised)
    : full(linearised),
      column_maxima(full.spanning),
      tile_starts{0},
      kept(Array<Pack>::unset(256)) {
  constexpr Index kLeastRows = 48;
  const Index* starts = full.effects.group_starts.data;
  for (Index group = 1; group <= full.effects.groups(); ++group) {
    const Index rows = starts[group] - starts[tile_starts.back()];
    if (rows < kLeastRows && group < full.effects.groups()) continue;
    double most = 0;
    for (Index n = starts[group] - rows; !full.family.linear && n < starts[group]; ++n) {
      double squares = 0;
      for (Index k = 0; k < full.spanning; ++k) {
        squares += full.panel(n, k) * full.panel(n, k);
        column_maxima[k] = std::max(column_maxima[k], std::abs(full.panel(n, k)));
      }
      most = std::max(most, squares);
    }
    largest_norm = std::max(largest_norm, tile_norms.emplace_back(std::sqrt(most)));
    tile_starts.push_back(group);
    longest_tile = std::max(longest_tile, rows);
  }
  for (Index byte = 0; byte < kept.rows; ++byte) {
    for (Index place = 0; place < Pack::kSize; ++place) kept[byte][place] = !(byte >> place & 1);
  }
}

ScoreSweep::ScoreSweep(const SweepPlan& plan, const Team& team)
    : plan_(plan),
      full_(plan.full),
      team_(team),
      deleted_(Array<std::uint8_t>::zeros(full_.rows(), 1, full_.effects.space)),
      scores_(Array<Pack>::unset(plan.longest_tile, 1, full_.effects.space)),
      curvatures_(Array<Pack>::unset(plan.longest_tile, 1, full_.effects.space)),
      group_effects_(Array<Pack>::zeros(
          full_.is_general() && full_.is_grouped() ? full_.effects.groups() : 0)) {}

// How far each row's index has moved, but for its group's effect: the columns' part, transformed,
// and joined with each level's entry.
template <Index kSlots, class Join, class Transform>
DYADREG_INLINE void ScoreSweep::find_moves(Index begin, Index end, const Pack* point,
                                           const Transform& transform, const Join& join) {
  constexpr Index kAhead = 32;
  const Index slots = kSlots < 0 ? full_.effects.slots.cols : kSlots, stride = full_.panel.cols;
  const Index ahead = std::min(kAhead, full_.rows() - end);
  const Code* levels = full_.effects.slots.data;
  const double* weights = full_.weights.data;
  Pack* moves = scores_.data - begin;
  const auto with_columns = [&](Index left, const auto& finish) {
    const Pack* coef = point + full_.effects.levels + left;
    const Pack c0 = coef[0], c1 = coef[1], c2 = coef[2], c3 = coef[3];
    const double* row = full_.panel.row(begin) + left;
    for (Index n = begin; n < end; ++n, row += stride) {
      prefetch(row + 2 * ahead * stride);
      finish(n, (Pack::of(row[0]) * c0 + Pack::of(row[1]) * c1) +
                    (Pack::of(row[2]) * c2 + Pack::of(row[3]) * c3));
    }
  };
  const auto with_levels = [&](Index n, const Pack& from_columns) {
    prefetch(weights + n + ahead);
    Pack move = transform(from_columns);
    for (Index s = 0; s < slots; ++s) {
      prefetch(point + levels[(n + ahead) * slots + s]);
      move = join(move, point[levels[n * slots + s]]);
    }
    put(moves[n], move);
  };
  if (full_.spanning <= 4) return with_columns(0, with_levels);
  with_columns(0, [&](Index n, const Pack& part) { put(moves[n], part); });
  for (Index left = 4; left < full_.spanning; left += 4) {
    with_columns(left, [&](Index n, const Pack& part) { moves[n] += part; });
  }
  for (Index n = begin; n < end; ++n) with_levels(n, moves[n]);
}

// Turns the moves into scores and curvatures, by the family's own formulas.
void ScoreSweep::evaluate(Index begin, Index end) {
  constexpr Index kRun = 32;
  Pack y[kRun], prior[kRun], eta[kRun];
  for (Index first = begin; first < end; first += kRun) {
    const Index count = std::min(kRun, end - first);
    Pack *scores = &scores_[first - begin], *curvatures = &curvatures_[first - begin];
    for (Index at = 0; at < count; ++at) {
      const auto row = full_.outcome(first + at);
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
  const auto kept_weight = [=](Index n) { return Pack::of(weights[n]) * kept[deleted[n]]; };
  Pack lag = Pack::of(0), squares = lag;
  for (Index k = 0; k < full_.spanning; ++k) {
    squares += point[full_.effects.levels + k] * point[full_.effects.levels + k];
  }
  double coef_norm = 0;
  for (Index place = 0; place < Pack::kSize; ++place) {
    coef_norm = std::max(coef_norm, std::sqrt(squares[place]));
  }
  for (std::size_t tile = 1; tile < plan_.tile_starts.size(); ++tile) {
    if (tile % 1024 == 0) team_.check();
    const Index first_group = plan_.tile_starts[tile - 1], end_group = plan_.tile_starts[tile];
    const Index begin = starts[first_group], end = starts[end_group];
    const Index ahead = std::min<Index>(16, full_.rows() - end);
    Pack *scores = scores_.data - begin, *curvatures = curvatures_.data - begin;
    if constexpr (kLoss == Loss::kExponential) {
      // (1 + a)(1 + b) - 1, which keeps a small change exact.
      const auto compound = [](const Pack& a, const Pack& b) { return (a + b) + a * b; };
      if (coef_norm * plan_.tile_norms[tile - 1] <= kSmallExponent) {
        find_moves<kSlots>(
            begin, end, point, [](const Pack& x) { return small_expm1(x); }, compound);
      } else {
        find_moves<kSlots>(
            begin, end, point, [](const Pack& x) { return rough_expm1(x); }, compound);
      }
    } else {
      find_moves<kSlots>(
          begin, end, point, [](const Pack& x) { return x; },
          [](const Pack& a, const Pack& b) { return a + b; });
    }
    if constexpr (kLoss == Loss::kGeneral) evaluate(begin, end);
    for (Index group = first_group; group < end_group; ++group) {
      const Index first = starts[group], last = starts[group + 1];
      Pack score_sum = Pack::of(0), curvature_sum = Pack::of(1e-300);
      for (Index n = first; n < last; ++n) {
        for (Index s = 0; s < slots; ++s) prefetch(gradient + levels[(n + ahead) * slots + s]);
        Pack score = scores[n],
             curvature = kLoss == Loss::kGeneral ? curvatures[n] : kept_weight(n);
        if constexpr (kLoss != Loss::kGeneral) {
          const Pack residual = Pack::of(residuals[n * stride]), weight = curvature;
          if constexpr (kLoss == Loss::kExponential) {
            put(curvatures[n], curvature = weight + weight * score);
            score = Pack::of(bend) * score;
          }
          put(scores[n], score = weight * (residual - score));
        }
        score_sum += score;
        curvature_sum += curvature;
      }
      const Pack effect = is_grouped ? score_sum / curvature_sum : Pack::of(0);
      for (Index n = first; n < last; ++n) {
        const Pack score =
            scores[n] - (kLoss == Loss::kQuadratic ? kept_weight(n) : curvatures[n]) * effect;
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

void ScoreSweep::add_gradient(Pack* point, Pack* gradient) {
  const auto with_loss = [&](auto slots) {
    if (full_.is_general()) return run<Loss::kGeneral, -1>(point, gradient);
    if (full_.family.linear) return run<Loss::kQuadratic, slots>(point, gradient);
    // The curvature is multiplied by exp(bend * move), so each level's factor is worked out once.
    const Pack bend = Pack::of(full_.family.bend);
    for (Index l = 0; l < plan_.point_size(); ++l) {
      put(point[l], l < full_.effects.levels ? rough_expm1(bend * point[l]) : bend * point[l]);
    }
    run<Loss::kExponential, slots>(point, gradient);
  };
  team_.check();
  if (full_.effects.slots.cols == 1) return with_loss(std::integral_constant<Index, 1>());
  if (full_.effects.slots.cols == 2) return with_loss(std::integral_constant<Index, 2>());
  with_loss(std::integral_constant<Index, -1>());
}

}  // namespace dyadreg
