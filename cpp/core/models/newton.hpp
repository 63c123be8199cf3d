// Newton's method for every likelihood, with separation found on the way. All rows here are in the
// effects' order.
#pragma once

#include "core/models/projection.hpp"

namespace dyadreg {

// Above this loss of information in some direction, the columns are checked for collinearity anew.
constexpr double kSuspectLoss = 1e4;

class Newton {
 public:
  enum class Outcome { kConverged, kSeparated, kDiverged };

  // `weights` are the prior weights. Separated rows are dropped by setting theirs to zero.
  Newton(const Family& family, const double* y, View<double> weights, View<double> eta,
         const Effects& effects, Projection& projection, const Team& team);

  // Drops the rows of groups whose effect has no finite estimate, and says if there were any.
  bool drop_unbounded_groups();

  // A first index for a fit from nothing. On entry, `eta` is the offset.
  bool start_cold();

  // Iterates until a step moves no index by `precision`, or until it has dropped separated rows.
  // `rebuilt` says that the projection was built for exactly these rows.
  Outcome run(double precision, bool rebuilt);

  // The sum of the steps taken so far.
  MatrixView coef() const { return coef_; }

 private:
  struct StepSize {
    double largest = 0;  // over all rows
    double outward = 0;  // towards a bound that the row's outcome is on
    double other = 0;
    // The largest outward move as a share of the row's working residual. Below one, the step
    // shows that no row is separated.
    double escape = 0;
  };

  StepSize measure_step() const;
  double step_scale() const;
  void take_step(double scale);
  void balance_effects();
  bool drop_separated_rows(const StepSize& size);

  Outcomes outcomes_;
  View<double> weights_, eta_;
  const Effects& effects_;
  Projection& projection_;
  Team team_;
  Matrix working_weights_, residuals_, step_, coef_;
};

}  // namespace dyadreg
