// Newton's method for every likelihood, on rows that are held. All rows here are in the effects'
// order.
//
// The quick way solves each step roughly, in double precision. Its result stands only if the steps
// could see every direction, for then their convergence also shows that no row is separated.
// Otherwise the careful way starts again: it settles separation first, and solves each step fully.
//
// With instruments each step is two-stage least squares. No loss then guides it, so it must start
// near the solution.
#pragma once

#include "core/models/newton_loop.hpp"
#include "core/models/projection.hpp"

namespace dyadreg {

// Above this loss of information in some direction, the columns are checked for collinearity anew.
constexpr double kSuspectLoss = 1e4;

class Newton final : NewtonPasses {
 public:
  using Outcome = NewtonOutcome;

  // `weights` are the prior weights. Separated rows are dropped by setting theirs to zero.
  Newton(const double* y, View<double> weights, Projection& projection, const Team& team);

  // As `fit_likelihood` has them. It stops at the first separated rows that it finds.
  Outcome fit(Column offset, bool counts_steps, bool is_near);

  // From the index of a fit on more rows, for which the projection was built.
  Outcome refit(MatrixView start, Conditioning conditioning);

  MatrixView eta() const { return eta_; }
  // The sum of the steps taken.
  MatrixView coef() const { return coef_; }
  bool was_careful() const { return careful_; }

 private:
  std::optional<StepSize> propose_step() override;
  double loss_at(double scale) override;
  double damping() override;
  void take_step(double scale) override;
  bool finds_separation(const StepSize& size) override;

  bool has_instruments() const { return projection_.model().instrumented; }
  Outcome solve_moments();
  void restart(Matrix eta);
  void rebuild();
  void update_working_values();
  double regress();
  bool start_cold();
  void balance_effects();
  double negligible_weight() const;
  bool drop_separated(const StepSize* escaping);
  Outcome iterate(double precision);
  Outcome iterate_carefully();
  bool effects_are_at_rest() const;
  bool may_hide_separation();
  bool is_trustworthy(bool probe);
  void become_careful();

  Outcomes outcomes_;
  View<double> weights_;
  const Effects& effects_;
  Projection& projection_;
  Team team_;
  Matrix eta_, working_weights_, residuals_, step_, coef_, change_;
  bool rebuilt_ = false;  // the projection is for exactly these rows, with equal weights
  bool careful_ = false, counts_steps_ = false;
  double lost_ = 0;
  std::optional<StiffSolver> stiff_;
};

}  // namespace dyadreg
