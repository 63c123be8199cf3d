// Refits for only some of the units whose shifts are rough: those that matter most or are most in
// doubt, and a seeded sample of the rest. They show how the rough shifts are off, and how well that
// can be known. This is Duffield, Lund and Thorup's priority sampling, whose samples are nested.
#pragma once

#include "core/jackknife/error_budget.hpp"

namespace dyadreg {

class RefitSample {
 public:
  static constexpr Index kFirstSize = 16;

  // The correction needs a good many more units than coefficients.
  static bool suits(Index units, Index width, Index size = 3 * kFirstSize) {
    return size + 4 * width < units;
  }

  RefitSample(const Shifts& shifts, const Coordinates& coordinates, std::vector<Code> rough);

  // Enlarges the sample as far as the last correction called for. Returns the units that are new to
  // it, which must be refitted before the next call of `correct`.
  std::vector<Order> enlarge(double tolerance);

  // Sets the shifts of the units outside the sample. Returns a 99.7% bound on the relative error of
  // each standard error.
  double correct(Shifts& shifts);

 private:
  const Coordinates& coordinates_;
  std::vector<Code> units_;                    // by falling priority
  std::vector<double> importance_, priority_;  // in that order
  Matrix rough_;                               // their first shifts, in working coordinates
  Index size_ = 0;
  double least_, error_ = 0;
};

// Has units refitted until the errors are within the tolerance, and returns the error reached. If
// it `samples`, only some of the `rough` ones are. refit(orders, round) sets their shifts and
// errors, and returns false to give up.
double refit_as_needed(Shifts& shifts, const Coordinates& coordinates, std::vector<Code> rough,
                       bool samples, double tolerance,
                       const std::function<bool(const std::vector<Order>&, int)>& refit);

}  // namespace dyadreg
