// The one loop of Newton's method. It sees the rows only through passes, so they may be anywhere.
#pragma once

#include <optional>

#include "core/base/parallel.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

enum class NewtonOutcome { kConverged, kSeparated, kDiverged };

// How far a step moves the rows' indices. Each part is the largest over the rows.
struct StepSize {
  double largest = 0;  // relative, for an index that is far out; infinite if any move is not finite
  double outward = 0;  // towards a bound that the row's outcome is on
  double other = 0;
  // An outward move as a share of the row's working residual. Under separation it stays near one.
  double escape = 0;
};

// A row whose working weight is under `negligible` does not count for `largest`.
StepSize measure_step(const Outcomes& outcomes, MatrixView eta, const double* step,
                      const double* working_weights, const double* residuals, double negligible,
                      const Team& team);

class NewtonPasses {
 public:
  // Finds the next step. Nothing, if it cannot be solved for.
  virtual std::optional<StepSize> propose_step() = 0;
  virtual double loss_at(double scale) = 0;
  // How much to take of a step that is not safe, or zero if none will do. By default, it is halved
  // until the loss does not rise.
  virtual double damping();
  virtual void take_step(double scale) = 0;
  // Asked when the steps look as they do under separation. Whether some rows are separated.
  virtual bool finds_separation(const StepSize& size) = 0;

 protected:
  ~NewtonPasses() = default;
};

// It ends with the first step that is under `precision`, from the `least_steps`th on.
NewtonOutcome newton_loop(NewtonPasses& passes, const Family& family, double precision,
                          int least_steps, int most_steps);

}  // namespace dyadreg
