// The gradients of eight refits in one sweep over the full fit's rows. Each refit has a place in
// every pack, and a bit in each row that says whether it has deleted the row. Nothing is copied.
//
// A point holds the changes from the full fit: of each level, and then of each working coefficient.
// The grouped set's effects are solved for within the sweep.
#pragma once

#include "core/base/pack.hpp"
#include "core/jackknife/linearised.hpp"

namespace dyadreg {

// What all threads share.
struct SweepPlan {
  SweepPlan(const Linearised& linearised, const Team& team);

  // The coefficients are taken four at a time, and the point is padded to match.
  Index point_size() const { return full.effects.levels + round_up(full.spanning, 4); }
  // Whether the loss is neither quadratic nor exponential, so that the family must evaluate it.
  bool is_general() const { return outcomes.data; }

  const Linearised& full;
  std::vector<Index> tile_starts;  // the first group of each run of groups that is taken together
  Index longest_tile = 0;
  Matrix outcomes;   // each row's outcome, prior weight and linear index
  Array<Pack> kept;  // for each byte, 0 in the places of its bits and 1 in the others
};

class ScoreSweep {
 public:
  ScoreSweep(const SweepPlan& plan, const Team& team);

  // Deletes the unit's rows from the refit in this place, or restores them.
  void toggle(Index unit, Index place);

  // Only a general loss keeps the groups' effects from sweep to sweep, a Newton step behind.
  View<Pack> group_effects() const { return group_effects_; }
  // The squared error, in the working norm, that this left in the last gradient.
  const Pack& lag() const { return lag_; }

  // Adds the gradient of the log-likelihood at `point`.
  void add_gradient(const Pack* point, Pack* gradient);

 private:
  enum class Loss { kQuadratic, kExponential, kGeneral };

  template <Loss kLoss, Index kSlots>
  void run(const Pack* point, Pack* gradient);
  template <Index kSlots>
  void find_moves(Index begin, Index end, const Pack* point);
  void evaluate(Index begin, Index end);
  void add_coefficients(Index begin, Index end, Pack* gradient) const;

  const SweepPlan& plan_;
  const Linearised& full_;
  Team team_;
  Array<std::uint8_t> deleted_;
  Array<Pack> scores_, curvatures_;  // of a tile's rows; the scores' room holds the moves first
  Array<Pack> group_effects_;
  Pack lag_{};
};

}  // namespace dyadreg
