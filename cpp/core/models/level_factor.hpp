// Preconditioners for networks on which iteration is slow. Those are the ones whose Cholesky factor
// stays sparse: chains, bands, trees and maps.
#pragma once

#include "core/base/pack.hpp"
#include "core/models/effects.hpp"

namespace dyadreg {

class LevelFactor {
 public:
  virtual ~LevelFactor() = default;

  // Replaces `values`, one for each level, by the solution of the levels' normal equations with the
  // groups eliminated, or by something near it. `scales` is one over each level's weight.
  virtual void solve(Lanes* values, const double* scales, Array<Lanes>& scratch) const = 0;
  virtual void solve(Pack* values, const double* scales, Array<Pack>& scratch) const = 0;
};

// Gives a factor both of those from its own `apply`.
template <class Factor>
class LevelFactorOf : public LevelFactor {
 public:
  void solve(Lanes* values, const double* scales, Array<Lanes>& scratch) const override {
    static_cast<const Factor*>(this)->apply(values, scales, scratch,
                                            [](double x) { return broadcast(x); });
  }
  void solve(Pack* values, const double* scales, Array<Pack>& scratch) const override {
    static_cast<const Factor*>(this)->apply(values, scales, scratch,
                                            [](double x) { return Pack::of(x); });
  }

 protected:
  // Each part of the network has a level that the others determine. It is held by its own weight.
  static double reciprocal_root(double pivot, double weight) {
    return weight > 0 ? 1 / std::sqrt(pivot > 1e-8 * weight ? pivot : weight) : 0;
  }
};

// Each is null if it would cost too much for these effects.
std::shared_ptr<const LevelFactor> envelope_factor(const Effects& effects, bool may_merge,
                                                   const double* weights, const Team& team);
std::shared_ptr<const LevelFactor> sparse_factor(const Effects& effects, const double* weights,
                                                 const Team& team);

// The best of those, however long the search takes.
inline std::shared_ptr<const LevelFactor> best_factor(const Effects& effects, const double* weights,
                                                      const Team& team) {
  if (auto factor = envelope_factor(effects, false, weights, team)) return factor;
  if (auto factor = sparse_factor(effects, weights, team)) return factor;
  return envelope_factor(effects, true, weights, team);
}

}  // namespace dyadreg
