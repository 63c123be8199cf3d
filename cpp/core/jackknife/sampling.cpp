#include "core/jackknife/sampling.hpp"

#include <cmath>
#include <numeric>

#include "core/base/eigen.hpp"
#include "core/base/factor.hpp"
#include "core/base/paths.hpp"
#include "core/base/random.hpp"

namespace dyadreg {
namespace {

// A map near the identity from vectors with the sum of squares `from` to ones with `to`.
Dense map_between(const Dense& from, const Dense& to) {
  Dense map = Dense::Identity(from.rows(), from.rows());
  const Dense ridge = 1e-9 * from.trace() * map, start = from + ridge, end = to + ridge;
  const Matrix before = cholesky(as_view(start)), after = cholesky(as_view(end));
  if (!before.data || !after.data) return map;
  map = as_eigen(after);
  as_eigen(before).triangularView<Eigen::Upper>().solveInPlace(map);
  return map;
}

}  // namespace

RefitSample::RefitSample(const Shifts& shifts, const Coordinates& coordinates,
                         std::vector<Code> rough)
    : coordinates_(coordinates), rough_(Matrix::unset(rough.size(), coordinates.size())) {
  note_path(Path::kSampledRefits);
  const ErrorBudget budget(shifts, coordinates);
  least_ = budget.least();
  // About what the unit's refit may change in a variance; and a little for all, lest that mislead.
  std::vector<double> importance;
  for (const Code unit : rough) {
    const double size = budget.leverage(unit) * least_, doubt = shifts.doubts[unit] / least_;
    importance.push_back((size + doubt) * (doubt + 0.05 * size));
  }
  const double floor =
      0.1 * std::accumulate(importance.begin(), importance.end(), 1e-200) / rough_.rows;
  std::vector<std::pair<double, Index>> ranked;
  for (Index at = 0; at < rough_.rows; ++at) {
    importance[at] += floor;
    ranked.emplace_back(-importance[at] / (1 - uniform_at(-1 - rough[at])), at);
  }
  std::sort(ranked.begin(), ranked.end());
  for (const auto& [priority, at] : ranked) {
    coordinates.from_user(shifts.values.row(rough[at]), rough_.row(units_.size()));
    units_.push_back(rough[at]);
    importance_.push_back(importance[at]);
    priority_.push_back(-priority);
  }
}

std::vector<Order> RefitSample::enlarge(double tolerance) {
  const double growth = std::clamp(1.1 * std::pow(error_ / tolerance, 1.5), 1.5, 4.0);
  const Index wanted = size_ ? round_up(static_cast<Index>(growth * size_), 16) : kFirstSize;
  const Index size = suits(rough_.rows, rough_.cols, wanted) ? wanted : rough_.rows;
  std::vector<Order> orders;
  for (; size_ < size; ++size_) {
    // The unit stands for many, so its error counts relative to its own shift.
    const double norm = as_eigen(rough_).row(size_).norm() / std::sqrt(rough_.cols);
    const double typical = least_ / std::sqrt(rough_.rows);
    orders.push_back({units_[size_], 0.2 * tolerance * std::clamp(norm, typical, least_)});
  }
  return orders;
}

double RefitSample::correct(Shifts& shifts) {
  const Index width = rough_.cols, rest = rough_.rows - size_;
  if (!rest) return error_ = 0;
  const ErrorBudget budget(shifts, coordinates_);
  Dense user_mean(1, width), mean(1, width);
  for (Index k = 0; k < width; ++k) user_mean(k) = budget.mean(k);
  coordinates_.from_user(user_mean.data(), mean.data());
  const Dense rough = as_eigen(rough_).rowwise() - mean.row(0);

  // Each sampled unit stands for 1 / chance - 1 others.
  Dense refitted = Dense::Zero(size_, width), sampled = Dense::Zero(size_, width);
  std::vector<double> chances(size_, 1);
  for (Index at = 0; at < size_; ++at) {
    const double* shift = shifts.values.row(units_[at]);
    if (std::any_of(shift, shift + width, [](double value) { return std::isnan(value); })) continue;
    chances[at] = std::min(1.0, importance_[at] / priority_[size_]);
    coordinates_.from_user(shift, &refitted(at, 0));
    refitted.row(at) = std::sqrt(1 / chances[at] - 1) * (refitted.row(at) - mean.row(0));
    sampled.row(at) = std::sqrt(1 / chances[at] - 1) * rough.row(at);
  }
  const double ratio = (refitted.squaredNorm() + 1e-300) / (sampled.squaredNorm() + 1e-300);
  const auto squares = [](const Dense& vectors) -> Dense { return vectors.transpose() * vectors; };
  const Dense scaled = std::sqrt(ratio) * rough.bottomRows(rest), before = squares(scaled);
  const Dense target = before + squares(refitted) - ratio * squares(sampled);
  const Dense corrected = scaled * map_between(before, target);
  for (Index at = 0; at < rest; ++at) {
    const Dense shift = corrected.row(at) + mean;
    coordinates_.from_working(shift.data(), shifts.values.row(units_[size_ + at]));
    shifts.errors[units_[size_ + at]] = 0;
  }

  const Dense to_user = as_eigen(coordinates_.to_user).transpose();
  const Dense real = refitted * to_user, local = sampled * to_user;
  const Dense missed = to_user.transpose() * (squares(corrected) - target) * to_user;
  const ErrorBudget after(shifts, coordinates_);
  // Three standard errors; and more for a small sample, which knows its own noise poorly.
  const double margin = 3 * std::max(1.0, std::sqrt(64.0 / size_));
  error_ = 0;
  for (Index k = 0; k < width; ++k) {
    double noise = 0;
    for (Index at = 0; at < size_; ++at) {
      const double gap = real(at, k) * real(at, k) - ratio * local(at, k) * local(at, k);
      if (chances[at] < 1) noise += gap * gap / (1 - chances[at]);
    }
    const double bound = margin * std::sqrt(noise) + std::abs(missed(k, k));
    error_ = std::max(error_, bound / after.variance(k) / 2);
  }
  return error_;
}

double refit_as_needed(Shifts& shifts, const Coordinates& coordinates, std::vector<Code> rough,
                       bool samples, double tolerance,
                       const std::function<bool(const std::vector<Order>&, int)>& refit) {
  double error = 0;
  if (samples && RefitSample::suits(rough.size(), coordinates.size())) {
    RefitSample sample(shifts, coordinates, rough);
    std::vector<Order> orders;
    do {
      if (!refit(orders = sample.enlarge(tolerance), 0)) return error;
      const double sampling_error = sample.correct(shifts);
      error = sampling_error + ErrorBudget(shifts, coordinates).error();
    } while (error > tolerance && !orders.empty());
    if (!orders.empty()) return error;
    rough.clear();
  }
  // Refits change the standard errors that they were judged by, so they are judged again.
  for (int round = 0;; ++round) {
    const bool goes_on = refit(ErrorBudget(shifts, coordinates).orders(rough, tolerance), round);
    const ErrorBudget budget(shifts, coordinates);
    rough = budget.too_rough(tolerance);
    if (rough.empty() || !goes_on) return budget.error();
  }
}

}  // namespace dyadreg
