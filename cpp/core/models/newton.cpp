#include "core/models/newton.hpp"

#include <cmath>

#include "core/base/paths.hpp"
#include "core/models/separation.hpp"

namespace dyadreg {
namespace {

constexpr int kQuickIterations = 60, kCarefulIterations = 1000;
// Newton converges quadratically, so after a step this small the error is about its square.
constexpr double kFitPrecision = 1e-7, kRefitPrecision = 1e-4;
// Each step's effects are solved roughly: the next step mends the error, and it stays in the span.
constexpr Tolerance kStepTolerance{1e-14, 1e-3};

}  // namespace

Newton::Newton(const double* y, View<double> weights, Projection& projection, const Team& team)
    : outcomes_{*projection.model().family, y, weights.data},
      weights_(weights),
      effects_(projection.effects()),
      projection_(projection),
      team_(team),
      working_weights_(effects_.by_row()),
      residuals_(effects_.by_row()),
      step_(effects_.by_row()) {}

Newton::Outcome Newton::fit(Column offset, bool counts_steps, bool is_near) {
  counts_steps_ = counts_steps;
  if (is_near) {
    rebuild();
    restart(in_order(offset, effects_, team_));
    if (has_instruments()) return solve_moments();
    if (iterate(kFitPrecision) == Outcome::kConverged && is_trustworthy(false))
      return Outcome::kConverged;
  }
  if (drop_unbounded_groups(outcomes_, effects_, weights_, team_)) return Outcome::kSeparated;
  rebuild();
  restart(in_order(offset, effects_, team_));
  const Outcome quick = start_cold() ? iterate(kFitPrecision) : Outcome::kDiverged;
  if (quick == Outcome::kSeparated) return quick;
  if (quick == Outcome::kConverged && is_trustworthy(true)) {
    return may_hide_separation() && drop_separated(nullptr) ? Outcome::kSeparated : quick;
  }
  if (drop_separated(nullptr)) return Outcome::kSeparated;
  become_careful();
  restart(in_order(offset, effects_, team_));
  return start_cold() ? iterate_carefully() : Outcome::kDiverged;
}

Newton::Outcome Newton::refit(MatrixView start, Conditioning conditioning) {
  drop_unbounded_groups(outcomes_, effects_, weights_, team_);
  if (has_instruments()) {
    restart(Matrix::copy_of(start, effects_.space));
    Outcome outcome = solve_moments();
    while (outcome == Outcome::kSeparated) outcome = solve_moments();
    return outcome;
  }
  if (conditioning != Conditioning::kStiff) {
    restart(Matrix::copy_of(start, effects_.space));
    const bool sound = conditioning == Conditioning::kSound;
    Outcome quick = iterate(sound ? kRefitPrecision : kFitPrecision);
    if (sound && rebuilt_ && quick == Outcome::kConverged) quick = iterate(kFitPrecision);
    while (quick == Outcome::kSeparated) quick = iterate(kFitPrecision);
    if (quick == Outcome::kConverged && is_trustworthy(!sound || rebuilt_) &&
        !(may_hide_separation() && drop_separated(nullptr))) {
      return quick;
    }
  }
  drop_separated(nullptr);
  become_careful();
  restart(Matrix::copy_of(start, effects_.space));
  return iterate_carefully();
}

// With spare instruments the steps shrink only by a factor, so the last one bounds the error.
Newton::Outcome Newton::solve_moments() {
  const Model& model = projection_.model();
  const Outcome outcome = iterate(model.instruments > model.instrumented ? 1e-9 : kFitPrecision);
  return outcome != Outcome::kConverged || is_trustworthy(false) ? outcome : Outcome::kDiverged;
}

Newton::Outcome Newton::iterate_carefully() {
  const Outcome outcome = iterate(kFitPrecision);
  if (outcome != Outcome::kConverged) return outcome;
  // The families hold a working weight at 1e-100, so no coefficient may rest on such rows.
  const double spread = lost_ * WeightRange(working_weights_.data, eta_.rows).most;
  const bool sound = stiff_ ? spread < 1e70 : spread < 1e12 && is_trustworthy(false);
  return sound ? outcome : Outcome::kDiverged;
}

void Newton::restart(Matrix eta) {
  eta_ = std::move(eta);
  coef_ = Matrix::zeros(projection_.model().rows.width() - projection_.model().instruments);
}

void Newton::rebuild() {
  for (Index n = 0; n < weights_.rows; ++n) working_weights_[n] = weights_[n] > 0;
  projection_.rebuild(working_weights_.data);
  rebuilt_ = true;
}

void Newton::become_careful() {
  note_path(Path::kCarefulNewton);
  careful_ = true;
  if (const Fill* fill = effects_.fill(team_)) {
    stiff_.emplace(effects_, *fill, projection_.independent_columns(), team_);
  }
}

void Newton::update_working_values() {
  for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
    outcomes_.working_values(eta_.data, begin, end, working_weights_.data, residuals_.data);
  });
}

// Sets the step, and returns what `Projection::regress` does.
double Newton::regress() {
  if (stiff_) {
    lost_ = stiff_->set_weights(working_weights_.data);
    change_ = Matrix::unset(coef_.rows);
    stiff_->regress(residuals_.data, 1, step_.data, nullptr, change_.data);
    return 0;
  }
  const Tolerance tolerance = careful_ ? Tolerance{0, 0} : kStepTolerance;
  lost_ = projection_.regress(working_weights_.data, residuals_.data, tolerance, step_.data);
  if (std::isinf(lost_)) return lost_;
  change_ =
      has_instruments() ? projection_.fit_second_stage(step_.data) : projection_.coefficients();
  return lost_;
}

bool Newton::start_cold() {
  double total = 0, weight = 0;
  for (Index n = 0; n < eta_.rows; ++n) {
    total += weights_[n] * outcomes_.y[n];
    weight += weights_[n];
  }
  outcomes_.family.starting_values(eta_.rows, outcomes_.y, weights_.data, total / weight,
                                   working_weights_.data, residuals_.data);
  for (Index n = 0; n < eta_.rows; ++n) {
    residuals_[n] -= eta_[n];
    // Under uneven weights, this regression could throw a light row far out.
    if (careful_) working_weights_[n] = weights_[n] > 0;
  }
  if (std::isinf(regress())) return false;
  take_step(1);
  return true;
}

// Where the loss is exponential, Newton comes down its steep side by at most one a step. The exact
// update of one effect alone has a closed form, and saves the many steps that this would take.
void Newton::balance_effects() {
  const double bend = outcomes_.family.bend;
  if (bend == 0) return;
  for (const EffectSet& set : effects_.sets) {
    if (set.second_codes || set.values) continue;
    update_working_values();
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

// Effects that only the very lightest rows determine may never settle, even in 32 digits. They need
// not, if every coefficient rests on rows that are far heavier.
double Newton::negligible_weight() const {
  if (!stiff_) return 0;
  const double light = 1e-19 * WeightRange(working_weights_.data, eta_.rows).most;
  return std::isinf(lost_) ? light : std::min(light, 1e-9 / lost_);
}

std::optional<StepSize> Newton::propose_step() {
  update_working_values();
  const double lost = regress();
  if (lost > kSuspectLoss && !rebuilt_) {
    rebuild();
    return propose_step();
  }
  if (std::isinf(lost)) return std::nullopt;
  if (counts_steps_) team_.monitor.finish_step();
  return measure_step(outcomes_, eta_, step_.data, working_weights_.data, residuals_.data,
                      negligible_weight(), team_);
}

double Newton::loss_at(double scale) {
  double total = 0;
  sum_blocks(team_, Blocks::of(eta_.rows, 1 << 14), {&total, 1},
             [&](Index begin, Index end, double* out) {
               *out += outcomes_.loss(eta_.data, step_.data, scale, begin, end);
             });
  return total;
}

// A light row is lost in the sum of the losses, but not in its slope along the step, to which a row
// at rest adds nothing. So the careful way goes by the slope, and lets no index leap.
double Newton::damping() {
  if (has_instruments()) {  // no mean may rise more than e-fold, or fall without bound
    double longest = 1;
    for (Index n = 0; n < eta_.rows; ++n) {
      if (weights_[n] > 0) longest = std::max({longest, step_[n], -step_[n] / 4});
    }
    return 1 / longest;
  }
  if (!careful_) return NewtonPasses::damping();
  double scale = 1, descent = 0;
  for (Index n = 0; n < eta_.rows; ++n) {
    if (weights_[n] == 0) continue;
    scale = std::min(scale, (2 + std::abs(eta_[n]) / 2) / std::abs(step_[n]));
    descent += working_weights_[n] * step_[n] * step_[n];
  }
  Matrix trial = effects_.by_row(), weights = effects_.by_row(), residuals = effects_.by_row();
  for (int halvings = 0; halvings < 40; ++halvings, scale /= 2) {
    for (Index n = 0; n < eta_.rows; ++n) trial[n] = eta_[n] + scale * step_[n];
    outcomes_.working_values(trial.data, 0, trial.rows, weights.data, residuals.data);
    double spent = 0;
    for (Index n = 0; n < eta_.rows; ++n) {
      if (weights_[n] == 0) continue;
      spent += (working_weights_[n] * residuals_[n] - weights[n] * residuals[n]) * step_[n];
    }
    if (spent <= 1.5 * descent) break;
  }
  return scale;
}

void Newton::take_step(double scale) {
  for_ranges(team_, eta_.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) eta_[n] += scale * step_[n];
  });
  for (Index k = 0; k < change_.rows; ++k) coef_[k] += scale * change_[k];
}

// Among the rows that are `escaping` in the present step, or else among all that are on a bound.
bool Newton::drop_separated(const StepSize* escaping) {
  const double least = escaping ? std::max(10 * escaping->other, 1e-7 * escaping->outward) : 0;
  auto sides = effects_.by_row<signed char>();
  for (Index n = 0; n < weights_.rows; ++n) {
    const int side = outcomes_.open_side(n);
    sides[n] = static_cast<signed char>(!escaping || side * step_[n] > least ? side : 0);
  }
  const bool dropped = drop_separated_rows(std::move(sides), projection_, weights_);
  drop_unbounded_groups(outcomes_, effects_, weights_, team_);
  rebuild();
  return dropped;
}

bool Newton::finds_separation(const StepSize& size) { return !careful_ && drop_separated(&size); }

Newton::Outcome Newton::iterate(double precision) {
  balance_effects();
  // One rough solve may not yet show that the effects have absorbed a column.
  const int least_steps = effects_.empty() ? 1 : 2;
  return newton_loop(*this, outcomes_.family, precision, least_steps,
                     careful_ ? kCarefulIterations : kQuickIterations);
}

// Whether no effect would move by itself, however light its rows are.
bool Newton::effects_are_at_rest() const {
  Matrix sums = Matrix::zeros(effects_.nodes(), 2);
  effects_.for_each_node([&](Index n, Index node) {
    sums(node, 0) += working_weights_[n] * residuals_[n];
    sums(node, 1) += working_weights_[n];
  });
  effects_.for_each_slope([&](Index n, Index level, double value) {
    sums(level, 0) += working_weights_[n] * value * residuals_[n];
    sums(level, 1) += working_weights_[n] * std::abs(value);
  });
  for (Index node = 0; node < sums.rows; ++node) {
    if (!(std::abs(sums(node, 0)) <= 1e-5 * sums(node, 1))) return false;
  }
  return true;
}

// Light rows that are separated run outward only until the heavy rows' rounding hides them. The
// steps then stop, as if the fit had converged.
bool Newton::may_hide_separation() {
  const WeightRange prior(weights_.data, weights_.rows);
  if (prior.most <= 1e3 * prior.least) return false;
  update_working_values();
  const double faint = 1e-8 * WeightRange(working_weights_.data, eta_.rows).most;
  for (Index n = 0; n < eta_.rows; ++n) {
    const double pull = working_weights_[n] * std::abs(residuals_[n]);
    if (weights_[n] > 0 && outcomes_.open_side(n) && pull < faint) return true;
  }
  return false;
}

bool Newton::is_trustworthy(bool probe) {
  if (!probe && effects_.empty()) return true;
  update_working_values();
  if (!effects_are_at_rest()) return false;
  return !probe || projection_.conditioning(working_weights_.data, rebuilt_ ? lost_ : 0, false) !=
                       Conditioning::kStiff;
}

}  // namespace dyadreg
