// A preconditioner for networks on which iteration is slow: the Cholesky factor of the levels'
// normal equations, with the groups eliminated.
//
// Such networks are long and thin, so in breadth-first order each row of the factor is a short run,
// its envelope. Where the runs would still be too long, neighbouring levels are merged, and the
// factor serves only for the smooth part of the error, which is the part that is slow.
#pragma once

#include <optional>

#include "core/base/pack.hpp"
#include "core/models/effects.hpp"

namespace dyadreg {

// The shape of the factor, whatever the weights.
struct Envelope {
  // None if no factor is cheap enough to help.
  static std::optional<Envelope> of(const Effects& effects, const Team& team);

  Index size() const { return static_cast<Index>(firsts.size()); }

  std::vector<Code> positions;  // of each level; -1 if it is left out
  std::vector<Code> firsts;     // each row's first column
  std::vector<Index> origins;   // entry (r, c) is at origins[r] + c
  Index entries = 0;
  bool is_merged = false;
};

class LevelFactor {
 public:
  LevelFactor(const Effects& effects, const Envelope& envelope, const double* weights,
              const Team& team);

  // Replaces `values`, one for each level, by the preconditioner's solution. `scales` is one over
  // each level's weight. T is `Lanes` or `Pack`.
  template <class T>
  void solve(T* values, const double* scales, Array<T>& scratch) const {
    const Index size = envelope_.size(), levels = static_cast<Index>(envelope_.positions.size());
    if (!scratch.data) scratch = Array<T>::unset(size);
    T* x = scratch.data;
    std::fill_n(x, size, all_of<T>(0));
    for (Index l = 0; l < levels; ++l) {
      if (envelope_.positions[l] >= 0) x[envelope_.positions[l]] += values[l];
    }
    for (Index r = 0; r < size; ++r) {
      const double* row = lower_.data + envelope_.origins[r];
      T even = x[r], odd = all_of<T>(0);
      Index c = envelope_.firsts[r];
      for (; c + 2 <= r; c += 2) {
        odd -= all_of<T>(row[c]) * x[c];
        even -= all_of<T>(row[c + 1]) * x[c + 1];
      }
      if (c < r) odd -= all_of<T>(row[c]) * x[c];
      x[r] = (even + odd) * all_of<T>(row[r]);
    }
    for (Index r = size - 1; r >= 0; --r) {
      const double* row = lower_.data + envelope_.origins[r];
      const T known = x[r] = x[r] * all_of<T>(row[r]);
      for (Index c = r - 1; c >= envelope_.firsts[r]; --c) x[c] -= all_of<T>(row[c]) * known;
    }
    for (Index l = 0; l < levels; ++l) {
      const Code position = envelope_.positions[l];
      values[l] *= all_of<T>(envelope_.is_merged || position < 0 ? scales[l] : 0);
      if (position >= 0 && scales[l] > 0) values[l] += x[position];
    }
  }

 private:
  template <class T>
  static DYADREG_INLINE T all_of(double value) {
    if constexpr (std::is_same_v<T, Pack>) {
      return Pack::of(value);
    } else {
      return broadcast(value);
    }
  }

  const Envelope& envelope_;
  Matrix lower_;  // with the reciprocals of the diagonal
};

}  // namespace dyadreg
