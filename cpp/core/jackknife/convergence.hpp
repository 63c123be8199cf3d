// Judges how far a refit's coefficients are from their limit. They settle long before the effects
// do, so the effects' error is scaled by twice the most that any step has moved the coefficients.
#pragma once

#include <cmath>
#include <vector>

#include "core/base/array.hpp"

namespace dyadreg {

class Convergence {
 public:
  // After a step of this length in the working norm, which moved the coefficients by `change`.
  void note_step(double length, double change, double stretch) {
    coupling_ = std::max(coupling_, change / length);
    ++couplings_seen_;
    stretch_ = std::max(stretch_, stretch);
  }
  void note_gradient(double norm) { norms_.push_back(norm); }
  Index steps() const { return static_cast<Index>(norms_.size()) - 1; }

  // `doubt` is the error in the gradient itself.
  double error(double doubt, bool of_effects_too) const {
    const double left = norms_.back() * std::sqrt(stretch_) / (1 - rate()) + doubt;
    return couplings_seen_ < 2 || of_effects_too ? left : std::min(2 * coupling_, 1.0) * left;
  }
  bool has_stalled(bool is_quadratic) const {
    // Under separation by several effects together, the gradient falls only as a power of the
    // steps.
    const bool is_slow = steps() >= 60 && norms_.back() > 0.35 * norms_[steps() / 2];
    return !(norms_.back() > 1e-14 * norms_[0]) || steps() > 2000 || (is_slow && !is_quadratic);
  }

 private:
  // The factor by which each step has shrunk the gradient, over the later half of them.
  double rate() const {
    const Index span = (steps() + 1) / 2;
    const double ratio = norms_.back() / norms_[steps() - span];
    return span && ratio < 1 ? std::min(std::pow(ratio, 1.0 / span), 0.99) : 0.99;
  }

  std::vector<double> norms_;
  double coupling_ = 0, stretch_ = 1;
  Index couplings_seen_ = 0;
};

}  // namespace dyadreg
