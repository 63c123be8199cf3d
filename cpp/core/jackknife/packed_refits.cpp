#include "core/jackknife/packed_refits.hpp"

#include <limits>

#include "core/base/eigen.hpp"
#include "core/base/factor.hpp"
#include "core/base/paths.hpp"
#include "core/base/random.hpp"
#include "core/jackknife/convergence.hpp"
#include "core/models/level_factor.hpp"

namespace dyadreg {
namespace {

// One refit, beside its place in the packs.
struct Refit {
  const Order* order = nullptr;
  Matrix root;                // of the local formula's matrix
  std::vector<Code> levels;   // that the unit touches
  std::vector<double> leans;  // for each, how its effect follows the coefficients: c_l s_l, padded
  std::vector<double> estimate;  // the point's coefficients after one more local step
  std::vector<Code> lost_cells;
  Convergence convergence;
  double stride = 1;  // of the direction, for each unit of the preconditioned gradient
  double reach = 0;   // about the most that the direction moves a row's index
  double doubt = 0;
  bool restarts = true;  // the last direction says nothing of the next
};

// Each sweep evaluates the gradient at the end of the direction. The least loss on that line, and
// the gradient there, are then interpolated. For least squares that is exact, and this is the usual
// method. Otherwise its error is of second order, and the next sweep starts afresh from the rows.
class PackedRefits {
 public:
  PackedRefits(const SweepPlan& plan, const Tallies& tallies, MatrixView scales,
               const LevelFactor* factor, Shifts* shifts, const double* probed, const Team& team)
      : plan_(plan),
        shifts_(shifts),
        is_probe_(probed),
        full_(plan.full),
        tallies_(tallies),
        full_scales_(scales),
        levels_(full_.effects.levels),
        size_(levels_ + full_.spanning),
        factor_(factor),
        formula_(full_, tallies),
        sweep_(plan, probed, team) {
    for (Array<Pack>* vector : {&point_, &trial_, &gradient_, &found_, &direction_, &scales_}) {
      *vector = Array<Pack>::zeros(plan.point_size());
    }
  }

  // next() gives an order or null. finish(order, succeeded) follows each.
  template <class Next, class Finish>
  void run(const Next& next, const Finish& finish) {
    while (true) {
      bool is_busy = false;
      for (Index place = 0; place < Pack::kSize; ++place) {
        Refit& refit = refits_[place];
        while (!refit.order && (refit.order = next())) {
          if (!start(place)) finish(*std::exchange(refit.order, nullptr), false);
        }
        is_busy |= refit.order != nullptr;
      }
      if (!is_busy) return;
      sweep_.add_gradient(trial_.data, found_.data);
      advance(finish);
    }
  }

 private:
  bool start(Index place) {
    Refit& refit = refits_[place];
    if (!formula_.solve(refit.order->unit)) return false;
    const Index width = full_.spanning;
    const double bend = full_.family.bend;
    std::vector<double> shift(formula_.shift(), formula_.shift() + width);
    for (Index k = 0; is_probe_ && k < width; ++k)
      shift[k] = 2 * uniform_at(refit.order->unit * width + k) - 1;
    // The last unit's room serves this one.
    refit.leans.clear();
    refit = {refit.order, Matrix::copy_of(formula_.root()),
             {},          std::move(refit.leans),
             shift,       formula_.lost_cells(),
             {}};
    for (Index l = 0; l < size_; ++l) {
      point_[l][place] = trial_[l][place] = l < levels_ ? 0 : shift[l - levels_];
      gradient_[l][place] = direction_[l][place] = 0;
      scales_[l][place] = l >= levels_ ? 0 : factor_ ? 1 : full_scales_[l];
    }
    const View<Pack> groups = sweep_.group_effects();
    for (Pack& effect : groups) effect[place] = 0;

    const Matrix padded_shift = pad_vector({shift.data(), width});
    for (Index at = 0; at < static_cast<Index>(formula_.touched().size()); ++at) {
      const LocalFormula::Touched& level = formula_.touched()[at];
      if (level.node >= levels_ && !groups.rows) continue;
      double move = is_probe_ ? 0 : level.move, growth = 1;
      if (level.left.rows)
        move += dot(formula_.sums(at), padded_shift.data, padded(width)) / level.left.weight;
      if (bend != 0 && !is_probe_) {
        growth = std::max(1 + bend * move, 1e-9);
        move = std::log(growth) / bend;
      }
      const bool is_free = level.left.rows && !level.left.open_side();
      if (!is_free) move = 0;
      if (level.node >= levels_) {
        groups[level.node - levels_][place] = move;
        continue;
      }
      point_[level.node][place] = trial_[level.node][place] = move;
      const double looser =
          is_free ? tallies_[level.node].weight / (level.left.weight * growth) : 0;
      // Uneven scales would spoil the smooth part of a factor, so it gets only zeros and ones.
      scales_[level.node][place] *= factor_ ? is_free : looser;
      if (!is_free) continue;
      refit.levels.push_back(level.node);
      const std::size_t end = refit.leans.size();
      refit.leans.resize(end + padded(width));
      for (Index k = 0; k < width; ++k) refit.leans[end + k] = level.slack * formula_.sums(at)[k];
    }
    delete_rows(place);
    return true;
  }

  // The unit's own rows, and those of any level that is then left with one outcome on a bound.
  void delete_rows(Index place) {
    Refit& refit = refits_[place];
    const UnitIndex& index = full_.index;
    for (Index entry = index.begin(refit.order->unit); entry < index.begin(refit.order->unit + 1);
         ++entry) {
      sweep_.remove(index.row(entry), place);
    }
    for (Index n = 0; !refit.lost_cells.empty() && n < full_.rows(); ++n) {
      if (std::binary_search(refit.lost_cells.begin(), refit.lost_cells.end(), full_.cells[n]))
        sweep_.remove(n, place);
    }
    std::vector<Code> separated;
    for (const LocalFormula::Touched& level : formula_.touched()) {
      if (level.left.open_side()) separated.push_back(level.node);
    }
    const auto is_separated = [&](Code node) {
      Tally left;
      tallies_.for_each_row(node, [&](Index n) {
        if (!sweep_.has_deleted(n, place)) tallies_.add(n, 0, left);
      });
      return left.open_side() != 0;
    };
    // With two bounds, losing those rows can separate their other levels in turn.
    const bool may_spread = full_.family.lower_bound < full_.family.upper_bound;
    while (!separated.empty()) {
      const Code node = separated.back();
      separated.pop_back();
      if (node < levels_) scales_[node][place] = 0;
      tallies_.for_each_row(node, [&](Index n) {
        if (sweep_.has_deleted(n, place)) return;
        sweep_.remove(n, place);
        full_.for_each_node(n, [&](Code other) {
          if (may_spread && other != node && is_separated(other)) separated.push_back(other);
        });
      });
    }
  }

  template <class Finish>
  void advance(const Finish& finish) {
    const bool is_quadratic = full_.family.linear || is_probe_;
    Pack slope = Pack::of(0), curvature = slope, length = slope;
    for (Index l = 0; l < size_; ++l) {
      slope += direction_[l] * gradient_[l];
      curvature += direction_[l] * (gradient_[l] - found_[l]);
    }
    for (Index place = 0; place < Pack::kSize; ++place) {
      Refit& refit = refits_[place];
      if (!refit.order) continue;
      // Where the interpolated gradient has misled, the one just found is taken as it is.
      const double best = slope[place] / curvature[place];
      refit.restarts |= !is_quadratic && !(best > 0.02 && curvature[place] > 0);
      length[place] = refit.restarts ? 1
                      : is_quadratic ? best
                                     : std::min(best, std::clamp(1 / refit.reach, 1.0, 10.0));
    }

    // From here on, `found_` is the gradient's fall along the direction, and `trial_` is the
    // preconditioned gradient.
    const double limit = is_quadratic ? std::numeric_limits<double>::infinity() : 1;
    Pack squares = Pack::of(0), overlap = squares, largest = squares;
    const auto add_step = [&](Index l, const Pack& scaled) {
      const Pack step = factor_ ? scaled : within(scaled, limit);
      squares += scaled * gradient_[l];
      overlap += step * found_[l];
      largest = greater(largest, step * step);
      put(trial_[l], step);
    };
    for (Index l = 0; l < size_; ++l) {
      const Pack fall = gradient_[l] - found_[l], gradient = gradient_[l] - length * fall;
      point_[l] += length * direction_[l];
      put(gradient_[l], gradient);
      put(found_[l], fall);
      put(trial_[l], scales_[l] * gradient);
      if (!factor_) add_step(l, trial_[l]);
    }
    if (factor_) {
      factor_->solve(trial_.data, full_scales_.data, scratch_);
      for (Index l = 0; l < size_; ++l) add_step(l, scales_[l] * trial_[l]);
    }

    Pack stride = Pack::of(0), carry = stride;
    for (Index place = 0; place < Pack::kSize; ++place) {
      Refit& refit = refits_[place];
      if (!refit.order) continue;
      const double change = step_coefficients(place, squares[place], overlap[place]);
      const double along = length[place], span = std::sqrt(curvature[place]);
      if (!refit.restarts) {
        refit.convergence.note_step(std::abs(along) * span, change, along * refit.stride);
        refit.stride = std::clamp(along * refit.stride, 0.25, 16.0);
      }
      refit.doubt = refit.restarts || is_quadratic
                        ? 0
                        : std::abs(1 - along) * (refit.doubt + along * refit.reach * span / 2);
      refit.convergence.note_gradient(std::sqrt(squares[place]));
      const double doubt = refit.doubt + std::sqrt(sweep_.lag()[place]);
      const double error = is_probe_ ? distance_from_zero(refit)
                                     : refit.convergence.error(doubt, full_.averages.has_value()) +
                                           hidden_error(place);
      const bool is_done = error <= refit.order->allowed;
      // Along a direction that keeps so little, a real refit would stop short.
      const bool is_faint = is_probe_ && !(error < 1e3 * std::sqrt(squares[place]));
      if (is_done || is_faint || (is_quadratic && !(span > 0) && !refit.restarts) ||
          refit.convergence.has_stalled(is_quadratic)) {
        const bool succeeded = is_done && (is_probe_ || record(place, error));
        sweep_.restore_rows(place);
        finish(*std::exchange(refit.order, nullptr), succeeded);
        continue;
      }
      const double conjugate = refit.restarts ? 0 : -overlap[place] / curvature[place];
      const double reach = std::sqrt(largest[place]) + std::abs(conjugate) * refit.reach;
      refit.stride = std::min(refit.stride, limit / reach);
      stride[place] = refit.stride;
      carry[place] = refit.stride * conjugate;
      refit.restarts = false;
    }

    largest = Pack::of(0);
    for (Index l = 0; l < size_; ++l) {
      const Pack direction = stride * trial_[l] + carry * direction_[l];
      put(direction_[l], direction);
      put(trial_[l], point_[l] + direction);
      put(found_[l], Pack::of(0));
      if (l < levels_) largest = greater(largest, direction * direction);
    }
    std::vector<double> change(full_.spanning);
    for (Index place = 0; !is_quadratic && place < Pack::kSize; ++place) {
      Refit& refit = refits_[place];
      for (Index k = 0; k < full_.spanning; ++k) change[k] = direction_[levels_ + k][place];
      refit.reach =
          std::max(std::sqrt(largest[place]), plan_.largest_move(change.data(), refit.lost_cells));
    }
  }

  // Of the coefficients that are not lost, each in its own standard deviations.
  double distance_from_zero(const Refit& refit) const {
    const MatrixView to_user = full_.coordinates.to_user;
    std::vector<double> values(full_.spanning);
    full_.coordinates.from_working(refit.estimate.data(), values.data());
    for (const Code cell : refit.lost_cells) values[full_.fit.dummies->first + cell - 1] = 0;
    double squares = 0;
    for (Index k = 0; k < to_user.rows; ++k)
      squares += values[k] * values[k] / as_eigen(to_user).row(k).squaredNorm();
    return std::sqrt(squares);
  }

  bool record(Index place, double error) {
    const Code unit = refits_[place].order->unit;
    double* shift = shifts_->values.row(unit);
    if (full_.averages && !write_averages(place, unit, shift)) return false;
    full_.coordinates.from_working(refits_[place].estimate.data(), shift);
    LocalFormula::mark_lost(full_, refits_[place].lost_cells, shift);
    shifts_->errors[unit] = error;
    return true;
  }

  bool write_averages(Index place, Code unit, double* shift) {
    std::vector<double> point(size_);
    for (Index l = 0; l < size_; ++l) point[l] = point_[l][place];
    if (!index_.data) index_ = full_.effects.by_row();
    const View<Pack> groups = sweep_.group_effects();
    const double* start = full_.averages->index().data;
    for (Index n = 0; n < index_.rows; ++n) {
      double index = start[n] + (groups.rows ? groups[full_.groups[n]][place] : 0);
      for (Index k = 0; k < full_.spanning; ++k) index += full_.panel(n, k) * point[levels_ + k];
      for (Index s = 0; s < full_.effects.slots.cols; ++s)
        index += point[full_.effects.slots(n, s)];
      index_[n] = index;
    }
    const auto standing = [&](Index n) {
      return !sweep_.has_deleted(n, place)                          ? Standing::kFitted
             : full_.ends(0, n) == unit || full_.ends(1, n) == unit ? Standing::kDeleted
                                                                    : Standing::kSeparated;
    };
    if (full_.is_grouped() && !full_.averages->settle_groups(standing, index_.data)) return false;
    full_.coordinates.from_working(&point[levels_], shift);
    full_.averages->write_changes(index_.data, standing, shift);
    return true;
  }

  // Rows that the coefficients have moved far may have lost their curvature, as on the way to
  // separation. The last local step then understates what is left, by as much as they have lost.
  double hidden_error(Index place) const {
    if (full_.family.linear) return 0;
    const double move =
        plan_.largest_move(refits_[place].estimate.data(), refits_[place].lost_cells);
    double squares = 0;
    for (Index k = levels_; k < size_; ++k) squares += trial_[k][place] * trial_[k][place];
    // A normal tail falls faster than an exponential one.
    return std::sqrt(squares) * std::expm1(full_.is_general() ? move * (3 + move / 2) : move);
  }

  // The local formula is the preconditioner for the coefficients and the touched levels together.
  // Adds its part to the two sums, and returns how far the refit's estimate has moved.
  double step_coefficients(Index place, double& squares, double& overlap) {
    Refit& refit = refits_[place];
    const Index width = full_.spanning, stride = padded(width);
    std::vector<double> pull(stride), fall(stride);
    for (Index k = 0; k < width; ++k) {
      pull[k] = gradient_[levels_ + k][place];
      fall[k] = found_[levels_ + k][place];
    }
    const double* lean = refit.leans.data();
    for (const Code level : refit.levels) {
      add_scaled(pull.data(), lean, gradient_[level][place], stride);
      add_scaled(fall.data(), lean, found_[level][place], stride);
      lean += stride;
    }
    std::vector<double> step = pull;
    solve_with_root(refit.root, step.data());
    lean = refit.leans.data();
    for (const Code level : refit.levels) {
      trial_[level][place] += dot(lean, step.data(), stride);
      lean += stride;
    }
    double moved = 0;
    for (Index k = 0; k < width; ++k) {
      trial_[levels_ + k][place] = step[k];
      squares += step[k] * pull[k];
      overlap += step[k] * fall[k];
      const double estimate = point_[levels_ + k][place] + step[k];
      moved += (estimate - refit.estimate[k]) * (estimate - refit.estimate[k]);
      refit.estimate[k] = estimate;
    }
    return std::sqrt(moved);
  }

  const SweepPlan& plan_;
  Shifts* shifts_;
  bool is_probe_;
  const Linearised& full_;
  const Tallies& tallies_;
  MatrixView full_scales_;
  Index levels_, size_;
  const LevelFactor* factor_;  // or null
  Array<Pack> scratch_;
  LocalFormula formula_;
  ScoreSweep sweep_;
  Refit refits_[Pack::kSize];
  Array<Pack> point_, trial_, gradient_, found_, direction_, scales_;
  Matrix index_;  // of one refit, for the averages
};

// One over each level's curvature in the full fit, once the groups' effects follow it.
Matrix level_scales(const Linearised& full, const Tallies& tallies) {
  const Effects& effects = full.effects;
  Matrix scales = Matrix::zeros(effects.levels);
  for (Index n = 0; effects.levels && n < full.rows(); ++n) {
    const double weight = full.weights[n];
    const double shared =
        full.is_grouped() ? weight / tallies[effects.levels + full.groups[n]].weight : 0;
    for (Index s = 0; s < effects.slots.cols; ++s)
      scales[effects.slots(n, s)] += weight * (1 - shared);
  }
  for (Index l = 0; l < effects.levels; ++l) {
    scales[l] = tallies[l].rows ? 1 / std::max(scales[l], 1e-6 * tallies[l].weight) : 0;
  }
  return scales;
}

}  // namespace

Packs::Packs(const Linearised& full, const Tallies& tallies, const Team& team)
    : tallies_(tallies),
      team_(team),
      plan_(full, team),
      scales_(level_scales(full, tallies)),
      // If the full fit needed one. Its own may be for other weights, and here the scale matters.
      factor_(full.effects.last_factor ? best_factor(full.effects, full.weights.data, team)
                                       : nullptr) {}

std::vector<Code> Packs::refit(const std::vector<Order>& orders, Shifts& shifts) const {
  return run(orders, &shifts, nullptr);
}

std::vector<Code> Packs::probe(const std::vector<Code>& units) const {
  const Linearised& full = plan_.full;
  Matrix weights = Matrix::copy_of(full.weights, full.effects.space);
  for (Index n = 0; n < full.sides.rows; ++n) weights[n] *= !full.sides[n];
  std::vector<Order> orders;
  for (const Code unit : units) orders.push_back({unit, 1e-4});
  return run(orders, nullptr, weights.data);
}

std::vector<Code> Packs::run(const std::vector<Order>& orders, Shifts* shifts,
                             const double* probed) const {
  const Team& team = team_;
  const Index count = static_cast<Index>(orders.size());
  std::vector<char> failed(count);
  std::atomic<Index> taken{0};
  team.monitor.plan(count);
  const Index workers = std::min<Index>(team.threads, round_up(count, Pack::kSize) / Pack::kSize);
  team.for_each(workers, [&](Index, int) {
    PackedRefits(plan_, tallies_, scales_, factor_.get(), shifts, probed, team.alone())
        .run(
            [&]() -> const Order* {
              const Index at = taken < count ? taken++ : count;
              return at < count ? &orders[at] : nullptr;
            },
            [&](const Order& order, bool succeeded) {
              team.monitor.finish_step();
              failed[&order - orders.data()] = !succeeded;
              if (succeeded) note_path(probed ? Path::kProbedRefits : Path::kPackedRefits);
            });
  });
  std::vector<Code> failures;
  for (Index at = 0; at < count; ++at) {
    if (failed[at]) failures.push_back(orders[at].unit);
  }
  return failures;
}

}  // namespace dyadreg
