// Small sets of effects as more columns of the panel: their dummies, made orthonormal. A row's
// values are a sum over its levels, so they are never stored.
#pragma once

#include "core/jackknife/linearised.hpp"

namespace dyadreg {

class Carried {
 public:
  // Carries all the sets, or else all but the grouped one, which is then partialled out of them.
  // None if their rank is in doubt.
  static std::optional<Carried> of(const Linearised& full, bool all, const Team& team);

  Index rank() const { return rank_; }
  Index room() const { return by_node_.cols; }

  // Writes `room()` values, of which those past the rank are zero.
  DYADREG_INLINE void write(const Linearised& full, Index n, double* out) const {
    for (Index k = 0; k < by_node_.cols; k += kLanes) {
      Lanes sum{};
      full.for_each_node(n, [&](Code node) { sum += load(by_node_.row(node) + k); });
      store(out + k, sum);
    }
  }

 private:
  Index rank_ = 0;
  Matrix by_node_;  // for a group that is partialled out, minus its mean
};

}  // namespace dyadreg
