// What errors in the units' shifts do to the standard errors, and so how exact each shift must be.
#pragma once

#include "core/jackknife/packed_refits.hpp"

namespace dyadreg {

class ErrorBudget {
 public:
  // The standard errors are taken from the shifts as they stand, passing over any NaN.
  ErrorBudget(const Shifts& shifts, const Coordinates& coordinates);

  double mean(Index k) const { return means_[k]; }
  double variance(Index k) const { return variances_[k]; }
  // The least standard error, in the working norm.
  double least() const { return least_; }
  // The relative change in a standard error, at most, for each unit of error in this shift.
  double leverage(Index unit) const;

  // A bound on the relative error of every standard error.
  double error() const;
  // The fewest units whose refits bring that within the tolerance, and each shift within ten times
  // as much.
  std::vector<Code> too_rough(double tolerance) const;
  // Shares among these units what the others leave of the tolerance.
  std::vector<Order> orders(const std::vector<Code>& units, double tolerance) const;

 private:
  double harm(Index unit) const;

  const Shifts& shifts_;
  std::vector<double> means_, variances_, reaches_;
  double least_;
};

}  // namespace dyadreg
