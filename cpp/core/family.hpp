// What distinguishes Poisson from logit: the working weights, the loss, and the outcome's bounds.
#pragma once

#include "core/array.hpp"

namespace dyadreg {

enum class Family { kLinear, kPoisson, kLogit };

struct Outcomes {
  Family family;
  const double* y;
  const double* weights;
};

// For rows [begin, end) with linear index eta: the weights and residuals of Newton's step as a
// least-squares problem.
void working_values(const Outcomes& outcomes, const double* eta, Index begin, Index end,
                    double* weights, double* residuals);

// Minus the log-likelihood of rows [begin, end) at eta + scale * step, up to a constant.
double loss(const Outcomes& outcomes, const double* eta, const double* step, double scale,
            Index begin, Index end);

// -1 or +1 if a row fits better without end as its index falls or rises, else 0.
inline int open_side(Family family, double y) {
  return y == 0 ? -1 : family == Family::kLogit ? 1 : 0;
}

}  // namespace dyadreg
