// Weighted least squares for weights so uneven that a light row is lost in a heavy one's rounding.
// It factors the normal equations of the effects and the columns together, in 32 digits.
#pragma once

#include "core/base/double_double.hpp"
#include "core/models/fill.hpp"

namespace dyadreg {

class StiffSolver {
 public:
  // A few seconds' worth of multiplications for one factor.
  static constexpr double kMostWork = 3e8;

  // `columns` has its rows in the effects' order, and may have no column.
  StiffSolver(const Effects& effects, const Fill& fill, Matrix columns, const Team& team);

  // Returns the largest ratio of a column's plain sum of squares to the information that is its
  // own. That is infinite if even 32 digits cannot tell the column from the others and the effects.
  // A regression is then damped, and is still a step in the right direction.
  double set_weights(const double* weights);

  // Of the response at `stride` apart. Any output may be null, and `residuals` may be `response`.
  void regress(const double* response, Index stride, double* fitted, double* residuals,
               double* coef) const;

 private:
  using Wide = std::vector<DoubleDouble>;

  DoubleDouble times_value(DoubleDouble number, Index n, Index place) const {
    return effects_.has_slopes() ? number * effects_.exact_value(n, place) : number;
  }
  void factor_effects();
  void forward(DoubleDouble* values, Index width) const;

  const Effects& effects_;
  const Fill& fill_;
  Matrix columns_;
  Team team_;
  const double* weights_ = nullptr;
  // L D L' in blocks: the effects' part; the columns' rows of L, times D; and the columns' part.
  Wide pivots_, lower_, border_, corner_;
};

}  // namespace dyadreg
