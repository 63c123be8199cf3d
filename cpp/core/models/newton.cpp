#include "core/models/newton.hpp"

#include <cmath>
#include <limits>
#include <mutex>

namespace dyadreg {
namespace {

constexpr int kMostIterations = 200;

// Each step's effects are solved roughly: the next step mends the error, and it stays in the span.
constexpr Tolerance kStepTolerance{1e-14, 1e-3};

// Calls visit(n, level) for each level that row n has, with the groups numbered after the others.
template <class Visit>
void for_each_level(const Effects& effects, const Visit& visit) {
  for (Index group = 0; group < effects.groups(); ++group) {
    for (Index n = effects.group_starts[group]; n < effects.group_starts[group + 1]; ++n) {
      if (effects.grouped_set >= 0) visit(n, effects.levels + group);
      for (Index s = 0; s < effects.slots.cols; ++s) visit(n, effects.slots(n, s));
    }
  }
}

}  // namespace

Newton::Newton(const Family& family, const double* y, View<double> weights, View<double> eta,
               const Effects& effects, Projection& projection, const Team& team)
    : outcomes_{family, y, weights.data},
      weights_(weights),
      eta_(eta),
      effects_(effects),
      projection_(projection),
      team_(team),
      working_weights_(Matrix::unset(eta.rows)),
      residuals_(Matrix::unset(eta.rows)),
      step_(Matrix::unset(eta.rows)) {}

bool Newton::drop_unbounded_groups() {
  constexpr char kHeldFromBelow = 1, kHeldFromAbove = 2, kHeld = 3;
  bool dropped = false;
  for (bool again = !effects_.empty(); again;) {
    team_.check();
    std::vector<char> held(effects_.levels + effects_.groups());
    for_each_level(effects_, [&](Index n, Index level) {
      const int side = outcomes_.open_side(n);
      const char holds = side < 0 ? kHeldFromAbove : side > 0 ? kHeldFromBelow : kHeld;
      held[level] = static_cast<char>(held[level] | (weights_[n] > 0 ? holds : 0));
    });
    again = false;
    for_each_level(effects_, [&](Index n, Index level) {
      if (held[level] == kHeld || weights_[n] == 0) return;
      weights_[n] = 0;
      dropped = true;
      // With one bound, dropping rows that are on it cannot unbound another group.
      again = outcomes_.family.lower_bound < outcomes_.family.upper_bound;
    });
  }
  return dropped;
}

bool Newton::start_cold() {
  double total = 0, weight = 0;
  for (Index n = 0; n < eta_.rows; ++n) {
    total += weights_[n] * outcomes_.y[n];
    weight += weights_[n];
  }
  outcomes_.family.starting_values(eta_.rows, outcomes_.y, weights_.data, total / weight,
                                   working_weights_.data, residuals_.data);
  for (Index n = 0; n < eta_.rows; ++n) residuals_[n] -= eta_[n];
  const double lost =
      projection_.regress(working_weights_.data, residuals_.data, kStepTolerance, step_.data);
  if (std::isinf(lost)) return false;
  take_step(1);
  return true;
}

// Where the loss is exponential, Newton comes down its steep side by at most one a step. The exact
// update of one effect alone has a closed form, and saves the many steps that this would take.
void Newton::balance_effects() {
  const double bend = outcomes_.family.bend;
  if (bend == 0) return;
  for (const EffectSet& set : effects_.sets) {
    if (set.second_codes) continue;
    for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
      outcomes_.working_values(eta_.data, begin, end, working_weights_.data, residuals_.data);
    });
    Matrix sums = Matrix::zeros(set.levels, 2);
    for (Index n = 0; n < eta_.rows; ++n) {
      double* sum = sums.row(set.codes[effects_.order[n]]);
      sum[0] += working_weights_[n] * (1 + bend * residuals_[n]);
      sum[1] += working_weights_[n];
    }
    for (Index l = 0; l < set.levels; ++l) {
      sums(l, 0) = sums(l, 1) > 0 ? std::log(std::max(sums(l, 0) / sums(l, 1), 1e-16)) / bend : 0;
    }
    for (Index n = 0; n < eta_.rows; ++n) eta_[n] += sums(set.codes[effects_.order[n]], 0);
  }
}

Newton::StepSize Newton::measure_step() const {
  StepSize size;
  std::mutex lock;
  for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
    double largest = 0, outward = 0, other = 0, escape = 0, total = 0;
    for (Index n = begin; n < end; ++n) {
      const double step = weights_[n] > 0 ? step_[n] : 0, length = std::abs(step);
      const double out = step * outcomes_.open_side(n);
      // Far out towards its bound a row no longer counts, and its index is known only relatively.
      largest = std::max(largest, length / std::max(1.0, std::abs(eta_[n]) / 32));
      outward = std::max(outward, out);
      other = std::max(other, length - std::max(out, 0.0));
      if (out > escape * std::abs(residuals_[n])) escape = out / std::abs(residuals_[n]);
      total += length;
    }
    if (!std::isfinite(total)) largest = std::numeric_limits<double>::infinity();
    const std::lock_guard<std::mutex> guard(lock);
    size = {std::max(size.largest, largest), std::max(size.outward, outward),
            std::max(size.other, other), std::max(size.escape, escape)};
  });
  return size;
}

// Halves the step until the loss does not rise. Returns zero if it always does.
double Newton::step_scale() const {
  const auto loss_at = [&](double scale) {
    double total = 0;
    sum_blocks(team_, Blocks::of(eta_.rows, 1 << 14), {&total, 1},
               [&](Index begin, Index end, double* out) {
                 *out += outcomes_.loss(eta_.data, step_.data, scale, begin, end);
               });
    return total;
  };
  const double before = loss_at(0);
  for (double scale = 1; scale > 1e-30; scale /= 2) {
    if (loss_at(scale) <= before + 1e-12 * std::abs(before)) return scale;
  }
  return 0;
}

void Newton::take_step(double scale) {
  for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) eta_[n] += scale * step_[n];
  });
  const Matrix change = projection_.coefficients();
  if (!coef_.data) coef_ = Matrix::zeros(change.rows);
  for (Index k = 0; k < change.rows; ++k) coef_[k] += scale * change[k];
}

// Under separation, Newton's steps come to move some rows outward and to leave the rest alone. Take
// away from such a step the part that the rest determine. What remains is a combination of the
// columns and effects that is zero on the rest. If it moves no row inward, it proves that the rows
// it moves are separated.
bool Newton::drop_separated_rows(const StepSize& size) {
  const auto outward = [&](Index n, double move) { return move * outcomes_.open_side(n); };
  const double suspect = std::max(10 * size.other, 1e-7 * size.outward);
  for (Index n = 0; n < eta_.rows; ++n) {
    working_weights_[n] = weights_[n] > 0 && outward(n, step_[n]) <= suspect;
  }
  Matrix& determined = residuals_;
  projection_.rebuild(working_weights_.data);
  const double lost =
      projection_.regress(working_weights_.data, step_.data, {1e-13, 0}, determined.data);
  if (std::isinf(lost)) return false;

  const double noise = 1e-9 * size.outward;
  for (Index n = 0; n < eta_.rows; ++n) {
    const double move = step_[n] - determined[n];
    if (weights_[n] > 0 && std::abs(move) > noise && outward(n, move) <= 0) return false;
  }
  bool dropped = false;
  for (Index n = 0; n < eta_.rows; ++n) {
    if (weights_[n] == 0 || outward(n, step_[n] - determined[n]) <= 1e3 * noise) continue;
    weights_[n] = 0;
    dropped = true;
  }
  return dropped;
}

Newton::Outcome Newton::run(double precision, bool rebuilt) {
  balance_effects();
  double previous = std::numeric_limits<double>::infinity();
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
      outcomes_.working_values(eta_.data, begin, end, working_weights_.data, residuals_.data);
    });
    const double lost =
        projection_.regress(working_weights_.data, residuals_.data, kStepTolerance, step_.data);
    if (lost > kSuspectLoss && !std::exchange(rebuilt, true)) {
      projection_.rebuild(weights_.data);
      continue;
    }
    if (std::isinf(lost)) return Outcome::kDiverged;

    const StepSize size = measure_step();
    if (std::isinf(size.largest)) return Outcome::kDiverged;
    const bool safe = std::max(size.outward, size.other) <= outcomes_.family.safe_step;
    const double scale = safe ? 1 : step_scale();
    if (scale == 0) return Outcome::kDiverged;
    take_step(scale);

    // One rough solve may not yet show that the effects have absorbed a column.
    const bool settled = iteration > 0 || effects_.empty();
    const bool at_noise = size.largest < 1e-6 && size.largest > previous / 2;
    if (settled && (size.largest < precision || at_noise)) return Outcome::kConverged;
    previous = size.largest;

    if (iteration >= 3 && size.escape > 0.3 && size.other < 0.02 * size.outward) {
      if (drop_separated_rows(size)) return Outcome::kSeparated;
      projection_.rebuild(weights_.data);
      rebuilt = true;
    }
  }
  return Outcome::kDiverged;
}

}  // namespace dyadreg
