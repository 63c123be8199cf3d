#include "core/jackknife/error_budget.hpp"

#include <cmath>
#include <limits>

namespace dyadreg {

ErrorBudget::ErrorBudget(const Shifts& shifts, const Coordinates& coordinates)
    : shifts_(shifts),
      means_(coordinates.size()),
      variances_(coordinates.size()),
      reaches_(coordinates.size()),
      least_(std::numeric_limits<double>::infinity()) {
  const MatrixView values = shifts.values;
  const auto for_each_value = [&](const auto& visit) {
    for (Index unit = 0; unit < values.rows; ++unit) {
      for (Index k = 0; k < values.cols; ++k) {
        if (!std::isnan(values(unit, k))) visit(k, values(unit, k));
      }
    }
  };
  const double share = 1 / static_cast<double>(values.rows);
  for_each_value([&](Index k, double value) { means_[k] += share * value; });
  for_each_value(
      [&](Index k, double value) { variances_[k] += (value - means_[k]) * (value - means_[k]); });
  for (Index k = 0; k < values.cols; ++k) {
    for (Index c = 0; c < values.cols; ++c)
      reaches_[k] = std::hypot(reaches_[k], coordinates.to_user(k, c));
    variances_[k] = std::max(variances_[k], std::numeric_limits<double>::min());
    least_ = std::min(least_, std::sqrt(variances_[k]) / reaches_[k]);
  }
}

double ErrorBudget::leverage(Index unit) const {
  double most = 0;
  for (Index k = 0; k < shifts_.values.cols; ++k) {
    most =
        std::max(most, std::abs(shifts_.values(unit, k) - means_[k]) * reaches_[k] / variances_[k]);
  }
  return most;
}

double ErrorBudget::harm(Index unit) const {
  const double error = shifts_.errors[unit];
  if (error == 0 || std::isinf(error)) return error;
  return error * (leverage(unit) + error / least_ / least_ / 2);
}

double ErrorBudget::error() const {
  double total = 0;
  for (Index unit = 0; unit < shifts_.errors.rows; ++unit) total += harm(unit);
  return total;
}

std::vector<Code> ErrorBudget::too_rough(double tolerance) const {
  std::vector<Code> rough;
  std::vector<std::pair<double, Code>> harms;
  double total = 0;
  for (Code unit = 0; unit < shifts_.errors.rows; ++unit) {
    if (shifts_.errors[unit] > 10 * tolerance * least_) {
      rough.push_back(unit);
    } else if (shifts_.errors[unit] > 0) {
      total += harms.emplace_back(harm(unit), unit).first;
    }
  }
  if (rough.empty() && total <= tolerance) return rough;
  std::make_heap(harms.begin(), harms.end());
  for (; !harms.empty() && !(total <= tolerance / 2); harms.pop_back()) {
    std::pop_heap(harms.begin(), harms.end());
    total -= harms.back().first;
    rough.push_back(harms.back().second);
  }
  return rough;
}

std::vector<Order> ErrorBudget::orders(const std::vector<Code>& units, double tolerance) const {
  std::vector<char> is_listed(shifts_.errors.rows);
  double squares = 0, budget = tolerance;
  for (const Code unit : units) {
    is_listed[unit] = true;
    squares += leverage(unit) * leverage(unit);
  }
  for (Index unit = 0; unit < shifts_.errors.rows; ++unit)
    budget -= is_listed[unit] ? 0 : harm(unit);
  budget = std::max(budget, tolerance / 2);
  std::vector<Order> orders;
  for (const Code unit : units) {
    // A refit's cost grows only with the log of its precision, so part of the share is equal.
    const double own = leverage(unit);
    const double share =
        0.45 * budget * (1 / static_cast<double>(units.size()) + own * own / squares);
    orders.push_back(
        {unit, std::min({5 * tolerance * least_, least_ * std::sqrt(share / 4), share / own})});
  }
  return orders;
}

}  // namespace dyadreg
