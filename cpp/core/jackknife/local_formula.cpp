#include "core/jackknife/local_formula.hpp"

#include <limits>

#include "core/base/paths.hpp"
#include "core/jackknife/small_solves.hpp"
#include "core/models/absorb.hpp"
#include "core/sums/outer_sum.hpp"

namespace dyadreg {
namespace {

constexpr Index kFewRows = 256;

}  // namespace

Tallies::Tallies(const Linearised& full, const Carried* carried, const Team& team, bool softened)
    : full_(full), carried_(carried), totals_(full.effects.nodes()) {
  if (softened && !carried && full.is_grouped() && full.effects.slots.cols == 1 &&
      !full.effects.has_slopes())
    soften(team);
  for (Index n = 0; !totals_.empty() && n < full.rows(); ++n) {
    Index place = 0;
    full.for_each_node(n, [&](Code node) {
      if (!carried || node >= full.effects.levels) add(n, place, totals_[node]);
      ++place;
    });
  }
  if (full.sides.data || full.is_general()) index_levels();
  if (carried || !softened) return;
  if (full.spanning >= 16 && full.fit.dyads.units * full.spanning <= full.rows())
    memos_.resize(full.fit.dyads.units);
  if (!full.cells.data || full.averages) return;
  cells_.resize(full.fit.dummies->count + 1);
  for (Index n = 0; n < full.rows(); ++n) add(n, 0, cells_[full.cells[n]]);
}

void Tallies::index_levels() {
  const Effects& effects = full_.effects;
  level_starts_ = Array<Index>::zeros(effects.levels + 1);
  for (Index l = 0; l < effects.levels; ++l)
    level_starts_[l + 1] = level_starts_[l] + totals_[l].rows;
  level_rows_ = effects.by_row<Index>(effects.slots.cols);
  const auto next = Array<Index>::copy_of(level_starts_);
  for_key_ranges(level_starts_, effects.space, [&](Index from, Index to) {
    for (Index n = 0; n < full_.rows(); ++n) {
      for (Index s = 0; s < effects.intercept_slots; ++s) {
        const Code level = effects.slots(n, s);
        if (level >= from && level < to) level_rows_[next[level]++] = n;
      }
    }
  });
}

// On a sparse network a row holds its level less firmly than its weight says, since its other end
// can move too. The two act like springs in series.
void Tallies::soften(const Team& team) {
  const Effects& effects = full_.effects;
  const double unit = WeightRange(full_.weights.data, full_.rows()).most;
  if (!(unit > 1e-20 && unit < 1e20)) return;  // out of single precision's range
  const auto in_series = [](double a, double b) {
    return static_cast<float>(b > 0 ? a * b / (a + b) : 0);
  };
  firmness_ = effects.by_row<float>(2);
  Matrix by_level = Matrix::zeros(effects.levels);
  for (Index n = 0; n < full_.rows(); ++n) {
    firmness_(n, 0) = static_cast<float>(full_.weights[n]);
    by_level[effects.slots[n]] += firmness_(n, 0);
  }
  const Blocks blocks{effects.groups(),
                      Blocks::of(full_.rows(), 8192 + 4 * effects.levels, 8).count};
  for (int round = 0; round < 2; ++round) {
    Matrix next = Matrix::zeros(effects.levels);
    sum_blocks(team, blocks, next, [&](Index begin, Index end, double* out) {
      for (Index group = begin; group < end; ++group) {
        const Index first = effects.group_starts[group], last = effects.group_starts[group + 1];
        double total = 0;
        for (Index n = first; n < last; ++n) {
          total += firmness_(n, 1) =
              in_series(full_.weights[n], by_level[effects.slots[n]] - firmness_(n, 0));
        }
        for (Index n = first; n < last; ++n) {
          out[effects.slots[n]] += firmness_(n, 0) =
              in_series(full_.weights[n], total - firmness_(n, 1));
        }
      }
    });
    by_level = std::move(next);
  }
}

LocalFormula::LocalFormula(const Linearised& full, const Tallies& tallies)
    : full_(full),
      tallies_(tallies),
      size_(full.width() + (tallies.carried() ? tallies.carried()->rank() : 0)),
      stride_(padded(size_)),
      waiting_(Matrix::zeros(rows_in_cache(stride_), stride_)),
      packed_(Matrix::unset(packed_size(size_))),
      gram_(Matrix::zeros(size_, stride_)),
      root_(Matrix::unset(full.spanning, full.spanning)),
      shift_(Matrix::unset(full.spanning)),
      projected_(Matrix::unset(full.spanning, full.coordinates.size() + 1)),
      stage_(Matrix::unset(full.coordinates.size(), full.coordinates.size())),
      scratch_(Matrix::zeros(2 * stride_ + full.panel.cols)),
      curved_(Matrix::unset(full.panel.cols)),
      places_(full.effects.nodes(), -1) {}

inline double* LocalFormula::next_row() {
  if (waiting_rows_ == waiting_.rows) {
    add_outer_rows(waiting_.data, std::exchange(waiting_rows_, 0), size_, packed_.data);
  }
  return waiting_.row(waiting_rows_++);
}

void LocalFormula::add_rows(Index unit) {
  constexpr Index kAhead = 16;
  const UnitIndex& index = full_.index;
  const Carried* carried = tallies_.carried();
  const Index first_node = carried ? full_.effects.levels : 0, stride = stride_;
  const bool has_more_columns = size_ > full_.width();
  for (Index entry = index.begin(unit), end = index.begin(unit + 1); entry < end; ++entry) {
    tallies_.request_row(index.row(std::min(entry + kAhead, index.size() - 1)));
    const Index n = index.row(entry);
    const double weight = full_.weights[n], *row = full_.panel.row(n);
    if (has_more_columns) {
      set_scaled(scratch_.data, row, 1, full_.panel.cols);
      carried->write(full_, n, scratch_.data + full_.width());
      row = scratch_.data;
    }
    if (!is_remembered_) set_scaled(next_row(), row, std::sqrt(weight), stride);
    Index place = 0;
    full_.for_each_node(n, [&](Code node) {
      if (node >= first_node) {
        if (places_[node] < 0) {
          places_[node] = static_cast<Code>(touched_.size());
          touched_.push_back({node, {}, 0, 0});
          if (sums_.size() < touched_.size() * stride) sums_.resize(2 * touched_.size() * stride);
          set_scaled(&sums_[places_[node] * stride], row, weight, stride);
          prefetch(&tallies_[node]);
        } else {
          add_scaled(&sums_[places_[node] * stride], row, weight, stride);
        }
        tallies_.add(n, place, touched_[places_[node]].left);
      }
      ++place;
    });
  }
}

// Solves for the level's effect on the rows that it has left, and adds to `curved_` how far their
// score then is from what the formula supposes.
void LocalFormula::follow_loss(Index unit, Touched& level, const double* own) {
  Index rows[kFewRows], count = 0;
  double y[kFewRows], prior[kFewRows], eta[kFewRows], weights[kFewRows], residuals[kFewRows];
  tallies_.for_each_row(level.node, [&](Index n) {
    if (full_.ends(0, n) == unit || full_.ends(1, n) == unit) return;
    if (full_.outcomes.data) prefetch(full_.outcomes.row(n));
    prefetch(full_.panel.row(n));
    rows[count++] = n;
  });
  for (Index at = 0; at < count; ++at) {
    const auto outcome = full_.outcome(rows[at]);
    y[at] = outcome[0];
    prior[at] = outcome[1];
    eta[at] = outcome[2];
    weights[at] = residuals[at] = 0;  // as they stay if the rows are separated
  }
  const double linear_move = std::exchange(level.move, 0);
  double step = linear_move;
  for (int round = 0; round < 12 && !level.left.open_side() && (!round || std::abs(step) > 0.1);
       ++round) {
    step = std::clamp(step, -1.5, 1.5);
    level.move += step;
    for (Index at = 0; at < count; ++at) eta[at] += step;
    full_.family.working_values(count, y, prior, eta, weights, residuals);
    double score = 0, weight = 0;
    for (Index at = 0; at < count; ++at) {
      score += weights[at] * residuals[at];
      weight += weights[at];
    }
    step = score / weight;
  }
  if (!level.left.open_side()) level.move += step = std::clamp(step, -1.0, 1.0);
  const double softness = level.slack * level.left.weight;
  for (Index at = 0; at < count; ++at) {
    const double* row = full_.panel.row(rows[at]);
    const double before = full_.weights[rows[at]] * row[full_.spanning];
    add_scaled(curved_.data, row, softness * (weights[at] * (residuals[at] - step) - before),
               curved_.rows);
  }
  add_scaled(curved_.data, own, -softness * linear_move, curved_.rows);
}

// False if the weight that some level has left is lost in the rounding of what it had.
bool LocalFormula::add_levels(Index unit) {
  std::fill(curved_.begin(), curved_.end(), 0.0);
  bool is_clear = true;
  const double* own = sums_.data();
  for (Touched& level : touched_) {
    places_[level.node] = -1;
    const Tally& all = tallies_[level.node];
    level.left = all - level.left;
    if (level.left.rows) {
      is_clear &= level.left.weight > (tallies_.carried() ? 1e-6 : 1e-11) * all.weight;
      level.slack = 1 / std::max(level.left.firmness, 0.05 * level.left.weight);
      if (!is_remembered_) set_scaled(next_row(), own, std::sqrt(level.slack), stride_);
      level.move = -own[full_.width() - 1] / level.left.weight;
      if (full_.is_general() && std::abs(level.move) > 0.2) {
        if (level.left.rows <= kFewRows) {
          follow_loss(unit, level, own);
        } else {
          level.move = std::clamp(level.move, -1.0, 1.0);
        }
      }
    }
    own += stride_;
  }
  return is_clear;
}

void LocalFormula::find_lost_cells(Index unit) {
  std::vector<Tally> own(tallies_.cells().size());
  for (Index entry = full_.index.begin(unit); entry < full_.index.begin(unit + 1); ++entry) {
    const Index n = full_.index.row(entry);
    tallies_.add(n, 0, own[full_.cells[n]]);
  }
  lost_cells_.clear();
  for (Code cell = 1; cell < static_cast<Code>(own.size()); ++cell) {
    const Tally left = tallies_.cells()[cell] - own[cell];
    if (!left.rows || left.open_side()) lost_cells_.push_back(cell);
  }
}

// No row that is left feels their coefficients, so holding those in place moves no other.
void LocalFormula::pin_lost_cells() {
  const Index spanning = full_.spanning;
  Matrix directions = Matrix::zeros(static_cast<Index>(lost_cells_.size()), stride_);
  for (Index at = 0; at < directions.rows; ++at) {
    double* own = directions.row(at);
    const Index column = full_.fit.dummies->first + lost_cells_[at] - 1;
    for (Index k = 0; k < spanning; ++k) own[k] = full_.coordinates.to_working(k, column);
    for (Index before = 0; before < at; ++before)
      add_scaled(own, directions.row(before), -dot(own, directions.row(before), stride_), stride_);
    set_scaled(own, own, 1 / std::sqrt(dot(own, own, stride_)), stride_);
    for (Index k = 0; k < spanning; ++k) add_scaled(gram_.row(k), own, own[k], stride_);
  }
}

void LocalFormula::mark_lost(const Linearised& full, const std::vector<Code>& cells,
                             double* shift) {
  for (const Code cell : cells)
    shift[full.fit.dummies->first + cell - 1] = std::numeric_limits<double>::quiet_NaN();
}

bool LocalFormula::solve(Index unit) {
  Matrix* memo = tallies_.memo(unit);
  is_remembered_ = memo && memo->data;
  touched_.clear();
  std::fill(packed_.begin(), packed_.end(), 0.0);
  add_rows(unit);
  const bool is_clear = add_levels(unit);
  if (!tallies_.cells().empty()) find_lost_cells(unit);
  if (is_remembered_) {
    std::copy_n(memo->data, root_.size(), root_.data);
    std::copy_n(memo->row(root_.rows), shift_.rows, shift_.data);
    return true;
  }
  add_outer_rows(waiting_.data, std::exchange(waiting_rows_, 0), size_, packed_.data);
  if (!is_clear) return false;

  const Index spanning = full_.spanning, residual = full_.width() - 1;
  for_each_packed(size_, [&](Index r, Index c, Index at) {
    gram_(r, c) = gram_(c, r) = (r == c) - packed_[at];
  });
  for (Index k = 0; k < spanning; ++k) gram_(k, residual) += full_.residual_moment[k] + curved_[k];
  if (!lost_cells_.empty()) pin_lost_cells();
  if (!eliminate_rows(gram_, full_.width(), done_, [](Index) {})) return false;
  // With cells, probes judge whether the unit leaves enough, and any firm matrix can guide them.
  for (ridge_ = 0;; ridge_ = std::max(4 * ridge_, 0.02)) {
    for (Index k = 0; k < spanning; ++k) {
      std::copy_n(gram_.row(k), spanning, root_.row(k));
      root_(k, k) += ridge_;
      shift_[k] = gram_(k, residual);
    }
    if (factor_if_firm(root_, projected_.data)) break;
    if (tallies_.cells().empty() || ridge_ > 100) return false;
  }
  // A ridge that only just suffices leaves some direction so soft that the shift along it is wild.
  if (ridge_ > 0) std::fill(shift_.begin(), shift_.end(), 0.0);
  if (full_.instrumented) return solve_second_stage();
  solve_with_root(root_, shift_.data);
  if (memo) {
    *memo = Matrix::unset(spanning + 1, spanning);
    std::copy(shift_.begin(), shift_.end(), std::copy(root_.begin(), root_.end(), memo->data));
  }
  return true;
}

bool LocalFormula::solve_second_stage() {
  // The regressors' and the residual's projections, in coordinates that are orthonormal again.
  const Index spanning = full_.spanning, count = stage_.rows;
  for (Index r = 0; r < spanning; ++r) {
    double* row = projected_.row(r);
    std::fill_n(row, count, 0.0);
    row[count] = shift_[r];
    for (Index k = 0; k < full_.regressors.rows; ++k) {
      for (Index c = 0; c < count; ++c) row[c] += gram_(r, k) * full_.regressors(k, c);
    }
    for (Index k = 0; k < r; ++k) {
      for (Index c = 0; c <= count; ++c) row[c] -= root_(k, r) * projected_(k, c);
    }
    const double scale = 1 / root_(r, r);
    for (Index c = 0; c <= count; ++c) row[c] *= scale;
  }
  for (Index a = 0; a < count; ++a) {
    for (Index b = a; b <= count; ++b) {
      double sum = 0;
      for (Index r = 0; r < spanning; ++r) sum += projected_(r, a) * projected_(r, b);
      (b < count ? stage_(a, b) : shift_[a]) = sum;
    }
  }
  if (!factor_if_firm(stage_, projected_.data)) return false;
  solve_with_root(stage_, shift_.data);
  return true;
}

// Each level's part in the shift is doubtful as far as the level loses its weight, or moves far
// along a curved loss.
double LocalFormula::doubt() const {
  const double curved = full_.family.linear ? 0 : 0.3;
  double squares = 0;
  for (Index place = 0; place < static_cast<Index>(touched_.size()); ++place) {
    const Touched& level = touched_[place];
    const double* own = sums(place);
    const double move = std::abs(level.move);
    const double lost = 1 - level.left.weight / tallies_[level.node].weight;
    const double share = std::min(0.1 + lost + curved * move, 2.0) * move;
    for (Index k = 0; k < full_.spanning; ++k) squares += share * share * own[k] * own[k];
  }
  return std::sqrt(squares);
}

Shifts local_shifts(const Linearised& full, const Tallies& tallies, const Team& team) {
  const bool is_exact = tallies.carried();
  note_path(is_exact ? Path::kExactDowndates : Path::kLocalFormula);
  Shifts shifts(full.fit.dyads.units, full.outputs());
  std::vector<std::optional<LocalFormula>> formulas(team.threads);
  for_each_unit(full, team, [&](Index unit, int worker) {
    if (!formulas[worker]) formulas[worker].emplace(full, tallies);
    LocalFormula& formula = *formulas[worker];
    shifts.fragile[unit] = !formula.solve(unit);
    if (shifts.fragile[unit]) return;
    full.coordinates.from_working(formula.shift(), shifts.values.row(unit));
    if (full.averages) full.fit.averages->guess(unit, shifts.values.row(unit));
    LocalFormula::mark_lost(full, formula.lost_cells(), shifts.values.row(unit));
    shifts.fragile[unit] = formula.is_rough();
    if (is_exact || shifts.fragile[unit]) return;
    shifts.errors[unit] = std::numeric_limits<double>::infinity();
    shifts.doubts[unit] = formula.doubt();
  });
  return shifts;
}

}  // namespace dyadreg
