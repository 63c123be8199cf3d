// All that distinguishes one family of models from another. The records are in families.cpp.
#pragma once

#include <string_view>
#include <vector>

#include "core/base/array.hpp"

namespace dyadreg {

// Weighted sums over some rows, for the statistics of a fit.
struct Goodness {
  double weight = 0, outcome = 0, squared_error = 0, deviance = 0, least_loss = 0, log_base = 0;
};

// The functions take `count` rows, each with an outcome y, a prior weight and a linear index eta.
struct Family {
  const char* name;
  const char* title;     // as it stands inside a sentence
  const char* outcomes;  // completes "The outcome must be ..."
  bool linear;           // the loss is a sum of squares, so one regression is the fit
  bool has_dispersion;   // the iid variance estimates it, by Pearson's statistic
  bool biased_by_effects;
  // Outcomes that a mean reaches only at an infinite index. NaN if there is none.
  double lower_bound, upper_bound;
  // A Newton step that moves no index further than this always lowers the loss.
  double safe_step;
  // The loss's third derivative over its second, if that is the same for all rows, or else zero.
  double bend;

  bool (*admits)(double y);
  void (*means)(Index count, const double* eta, double* means);
  // The weights and residuals of Newton's step as a least-squares problem, by the observed Hessian.
  void (*working_values)(Index count, const double* y, const double* prior, const double* eta,
                         double* weights, double* residuals);
  // The same for a first step from nothing, with the whole index in place of a residual.
  void (*starting_values)(Index count, const double* y, const double* prior, double mean_outcome,
                          double* weights, double* eta);
  // Minus the log-likelihood at eta + scale * step, up to a constant.
  double (*loss)(Index count, const double* y, const double* prior, const double* eta,
                 const double* step, double scale);
  double (*pearson)(Index count, const double* y, const double* prior, const double* eta);
  // Only if it is `biased_by_effects`: the expected curvature, and the mean's second derivative
  // over its first.
  void (*information)(Index count, const double* eta, double* weights, double* slopes);
  void (*mean_derivatives)(int order, Index count, const double* eta, double* values);
  Goodness (*goodness)(Index count, const double* y, const double* prior, const double* eta);
  // Of one outcome, or of the mean of some, at the best index for it.
  double (*least_loss)(double y);
  // All but the sum of `log_base`, which depends on the outcomes alone.
  double (*log_likelihood)(double deviance, double weight);

  // -1 or +1 if a row fits better without end as its index falls or rises, else 0.
  int open_side(double y) const { return (y == upper_bound) - (y == lower_bound); }
};

const std::vector<Family>& families();

// Throws std::invalid_argument if there is none.
const Family& family_named(std::string_view name);

// A family with its rows, for work on a range of them.
struct Outcomes {
  const Family& family;
  const double* y;
  const double* prior;

  void working_values(const double* eta, Index begin, Index end, double* weights,
                      double* residuals) const {
    family.working_values(end - begin, y + begin, prior + begin, eta + begin, weights + begin,
                          residuals + begin);
  }
  double loss(const double* eta, const double* step, double scale, Index begin, Index end) const {
    return family.loss(end - begin, y + begin, prior + begin, eta + begin, step + begin, scale);
  }
  int open_side(Index row) const { return family.open_side(y[row]); }
};

}  // namespace dyadreg
