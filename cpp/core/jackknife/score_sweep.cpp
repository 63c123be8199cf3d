#include "core/jackknife/score_sweep.hpp"

#include "core/base/eigen.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {

SweepPlan::SweepPlan(const Linearised& linearised, const Team& team)
    : full(linearised),
      panel(full.panel),
      columns(full.spanning),
      levels(full.effects.levels),
      slots(full.effects.slots),
      tile_starts{0},
      kept(Array<Pack>::unset(256)) {
  if (full.cells.data) take_cells_as_levels(team);
  column_maxima.resize(columns);
  constexpr Index kLeastRows = 48;
  const Index* starts = full.effects.group_starts.data;
  for (Index group = 1; group <= full.effects.groups(); ++group) {
    const Index rows = starts[group] - starts[tile_starts.back()];
    if (rows < kLeastRows && group < full.effects.groups()) continue;
    double most = 0;
    for (Index n = starts[group] - rows; !full.family.linear && n < starts[group]; ++n) {
      double squares = 0;
      for (Index k = 0; k < columns; ++k) {
        squares += panel(n, k) * panel(n, k);
        column_maxima[k] = std::max(column_maxima[k], std::abs(panel(n, k)));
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

// A dummy less its effects is its cell's level less those effects' levels. Its part in the grouped
// set is left out, since a sweep solves for that set.
void SweepPlan::take_cells_as_levels(const Team& team) {
  const Dummies& dummies = *full.fit.dummies;
  const Effects& effects = full.effects;
  const Index first_cell = effects.levels + 1;
  const auto column_of = [&](Index k) { return k + (k < dummies.first ? 0 : dummies.count); };
  columns = full.spanning - dummies.count;
  levels = first_cell + dummies.count;
  panel = narrow_panel_ = effects.by_row(round_up(columns + 1, 4));
  slots = slots_with_cells_ = effects.by_row<Code>(effects.slots.cols + 1);
  for_ranges(team, full.rows(), [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) {
      double* row = narrow_panel_.row(n);
      std::fill_n(row, panel.cols, 0.0);
      for (Index k = 0; k < columns; ++k)
        row[k] = full.fit.working.x[column_of(k)][effects.order[n]];
      row[columns] = full.panel(n, full.spanning);
      *std::copy_n(effects.slots.row(n), effects.slots.cols, slots_with_cells_.row(n)) =
          static_cast<Code>(effects.levels + full.cells[n]);
    }
  });

  const auto to_user = as_eigen(full.coordinates.to_user);
  const auto of_cells = to_user.middleRows(dummies.first, dummies.count);
  Dense moves = Dense::Zero(levels + round_up(columns, 4), full.spanning);
  for (Index s = 0; s < static_cast<Index>(effects.sets.size()); ++s) {
    if (s == effects.grouped_set) continue;
    moves.middleRows(effects.first_level[s], effects.sets[s].levels).noalias() =
        -as_eigen(dummies.effects[s]) * of_cells;
  }
  moves.middleRows(first_cell, dummies.count) = of_cells;
  for (Index k = 0; k < columns; ++k) moves.row(levels + k) = to_user.row(column_of(k));
  spread = to_matrix(moves);
  gather = to_matrix(moves.transpose());
}

double SweepPlan::largest_move(const double* change, const std::vector<Code>& lost_cells) const {
  const auto spread_to = [&](Index place) {
    return as_eigen(spread).row(place).dot(as_eigen({change, 1, spread.cols}).row(0));
  };
  double squares = 0, sum = 0, of_cells = 0;
  for (Index k = 0; k < columns; ++k) {
    const double own = spread.data ? spread_to(levels + k) : change[k];
    squares += own * own;
    sum += std::abs(own) * column_maxima[k];
  }
  for (Index cell = 1; full.effects.levels + cell < levels; ++cell) {
    if (std::binary_search(lost_cells.begin(), lost_cells.end(), cell)) continue;
    of_cells = std::max(of_cells, std::abs(spread_to(full.effects.levels + cell)));
  }
  return std::min(sum, std::sqrt(squares) * largest_norm) + 2 * of_cells;
}

ScoreSweep::ScoreSweep(const SweepPlan& plan, const double* probed, const Team& team)
    : plan_(plan),
      full_(plan.full),
      probed_(probed),
      weights_(probed ? probed : full_.weights.data),
      team_(team),
      deleted_(Array<std::uint8_t>::zeros(full_.rows(), 1, full_.effects.space)),
      scores_(Array<Pack>::unset(plan.longest_tile, 1, full_.effects.space)),
      curvatures_(Array<Pack>::unset(plan.longest_tile, 1, full_.effects.space)),
      group_effects_(Array<Pack>::zeros(
          full_.is_general() && full_.is_grouped() ? full_.effects.groups() : 0)),
      spread_point_(Array<Pack>::unset(plan.spread.rows)),
      spread_gradient_(Array<Pack>::unset(plan.spread.rows)) {}

// How far each row's index has moved, but for its group's effect: the columns' part, transformed,
// and joined with each level's entry.
template <Index kSlots, class Join, class Transform>
DYADREG_INLINE void ScoreSweep::find_moves(Index begin, Index end, const Pack* point,
                                           const Transform& transform, const Join& join) {
  constexpr Index kAhead = 32;
  const Index slots = kSlots < 0 ? plan_.slots.cols : kSlots, stride = plan_.panel.cols;
  const Index ahead = std::min(kAhead, full_.rows() - end);
  const Code* levels = plan_.slots.data;
  const double* weights = weights_;
  Pack* moves = scores_.data - begin;
  const auto with_columns = [&](Index left, const auto& finish) {
    const Pack* coef = point + plan_.levels + left;
    const Pack c0 = coef[0], c1 = coef[1], c2 = coef[2], c3 = coef[3];
    const double* row = plan_.panel.row(begin) + left;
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
  for (Index n = begin; !plan_.columns && n < end; ++n) with_levels(n, Pack::of(0));
  if (!plan_.columns) return;
  if (plan_.columns <= 4) return with_columns(0, with_levels);
  with_columns(0, [&](Index n, const Pack& part) { put(moves[n], part); });
  for (Index left = 4; left < plan_.columns; left += 4) {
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
  const Index stride = plan_.panel.cols;
  for (Index left = 0; left < plan_.columns; left += 4) {
    Pack s0 = Pack::of(0), s1 = s0, s2 = s0, s3 = s0;
    const double* row = plan_.panel.row(begin) + left;
    for (Index at = 0; at < end - begin; ++at, row += stride) {
      const Pack& score = scores_.data[at];
      s0 += Pack::of(row[0]) * score;
      s1 += Pack::of(row[1]) * score;
      s2 += Pack::of(row[2]) * score;
      s3 += Pack::of(row[3]) * score;
    }
    Pack* out = gradient + plan_.levels + left;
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
  static const double zero = 0;
  const Index slots = kSlots < 0 ? plan_.slots.cols : kSlots,
              stride = probed_ ? 0 : plan_.panel.cols;
  const Index* starts = full_.effects.group_starts.data;
  const Code* levels = plan_.slots.data;
  const double *weights = weights_, *residuals = probed_ ? &zero : plan_.panel.data + plan_.columns;
  const std::uint8_t* deleted = deleted_.data;
  const Pack* kept = plan_.kept.data;
  const double bend = full_.family.bend;
  const bool is_grouped = full_.is_grouped();
  const auto kept_weight = [=](Index n) { return Pack::of(weights[n]) * kept[deleted[n]]; };
  Pack lag = Pack::of(0), squares = lag;
  for (Index k = 0; k < plan_.columns; ++k) {
    squares += point[plan_.levels + k] * point[plan_.levels + k];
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

void ScoreSweep::sweep(View<Pack> point, Pack* gradient) {
  const auto with_loss = [&](auto slots) {
    if (full_.family.linear || probed_) return run<Loss::kQuadratic, slots>(point.data, gradient);
    if (full_.is_general()) return run<Loss::kGeneral, -1>(point.data, gradient);
    // The curvature is multiplied by exp(bend * move), so each level's factor is worked out once.
    const Pack bend = Pack::of(full_.family.bend);
    for (Index l = 0; l < point.rows; ++l) {
      put(point[l], l < plan_.levels ? rough_expm1(bend * point[l]) : bend * point[l]);
    }
    run<Loss::kExponential, slots>(point.data, gradient);
  };
  team_.check();
  if (plan_.slots.cols == 1) return with_loss(std::integral_constant<Index, 1>());
  if (plan_.slots.cols == 2) return with_loss(std::integral_constant<Index, 2>());
  with_loss(std::integral_constant<Index, -1>());
}

void ScoreSweep::add_gradient(Pack* point, Pack* gradient) {
  if (!plan_.spread.data) return sweep({point, plan_.point_size()}, gradient);
  const auto multiply = [](MatrixView map, Pack* from, Pack* to) {
    const RowMultiplier by_packs({from->places(), map.cols, Pack::kSize});
    by_packs(map.data, map.cols, map.rows, to->places(), Pack::kSize);
  };
  const Index levels = full_.effects.levels;
  multiply(plan_.spread, point + levels, spread_point_.data);
  for (Index l = 0; l < levels; ++l) spread_point_[l] += point[l];
  std::fill(spread_gradient_.begin(), spread_gradient_.end(), Pack::of(0));
  sweep(spread_point_, spread_gradient_.data);
  multiply(plan_.gather, spread_gradient_.data, point + levels);
  for (Index l = 0; l < levels + full_.spanning; ++l)
    gradient[l] += l < levels ? spread_gradient_[l] : point[l];
}

}  // namespace dyadreg
