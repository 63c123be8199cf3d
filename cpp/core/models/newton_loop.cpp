#include "core/models/newton_loop.hpp"

#include <cmath>
#include <limits>
#include <mutex>

namespace dyadreg {

StepSize measure_step(const Outcomes& outcomes, MatrixView eta, const double* step,
                      const double* working_weights, const double* residuals, double negligible,
                      const Team& team) {
  StepSize size;
  std::mutex lock;
  for_ranges(team, eta.rows, [&](Index begin, Index end) {
    double largest = 0, outward = 0, other = 0, escape = 0, total = 0;
    for (Index n = begin; n < end; ++n) {
      const double move = outcomes.prior[n] > 0 ? step[n] : 0, length = std::abs(move);
      const double out = move * outcomes.open_side(n);
      // Far out towards its bound a row no longer counts, and its index is known only relatively.
      const bool counts = working_weights[n] * std::max(1.0, std::abs(residuals[n])) >= negligible;
      if (counts) largest = std::max(largest, length / std::max(1.0, std::abs(eta[n]) / 32));
      outward = std::max(outward, out);
      other = std::max(other, length - std::max(out, 0.0));
      if (out > escape * std::abs(residuals[n])) escape = out / std::abs(residuals[n]);
      total += length;
    }
    if (!std::isfinite(total)) largest = std::numeric_limits<double>::infinity();
    const std::lock_guard<std::mutex> guard(lock);
    size = {std::max(size.largest, largest), std::max(size.outward, outward),
            std::max(size.other, other), std::max(size.escape, escape)};
  });
  return size;
}

double NewtonPasses::damping() {
  const double before = loss_at(0);
  for (double scale = 1; scale > 1e-30; scale /= 2) {
    if (loss_at(scale) <= before + 1e-12 * std::abs(before)) return scale;
  }
  return 0;
}

NewtonOutcome newton_loop(NewtonPasses& passes, const Family& family, double precision,
                          int least_steps, int most_steps) {
  double previous = std::numeric_limits<double>::infinity();
  int next_search = 3;
  for (int iteration = 0; iteration < most_steps; ++iteration) {
    const std::optional<StepSize> size = passes.propose_step();
    if (!size || std::isinf(size->largest)) return NewtonOutcome::kDiverged;
    const bool safe = std::max(size->outward, size->other) <= family.safe_step;
    const double scale = safe ? 1 : passes.damping();
    if (scale == 0) return NewtonOutcome::kDiverged;
    passes.take_step(scale);

    const bool at_noise = size->largest < 1e-6 && size->largest > previous / 2;
    if (iteration + 1 >= least_steps && (size->largest < precision || at_noise)) {
      return NewtonOutcome::kConverged;
    }
    previous = size->largest;

    // Under separation, the steps come to move some rows outward and to leave the rest alone.
    if (iteration >= next_search && size->escape > 0.3 && size->other < 0.02 * size->outward) {
      if (passes.finds_separation(*size)) return NewtonOutcome::kSeparated;
      next_search = 2 * iteration;
    }
  }
  return NewtonOutcome::kDiverged;
}

}  // namespace dyadreg
