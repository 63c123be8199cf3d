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

  // About the most that a row's index moves when the working coefficients change so.
  double largest_move(const double* change, const std::vector<Code>& lost_cells) const;

  const Linearised& full;
  // What a sweep reads: rows of so many columns and then the residual, and each one's levels. They
  // are the full fit's, unless it has cells, which are then levels and no columns.
  MatrixView panel;
  Index columns, levels;
  View<const Code> slots;
  // With cells: how the working coefficients move those levels and columns, and its transpose.
  Matrix spread, gather;

  std::vector<double> column_maxima;
  std::vector<Index> tile_starts;  // the first group of each run of groups that is taken together
  std::vector<double> tile_norms;  // the largest norm of a row's columns in each
  Index longest_tile = 0;
  double largest_norm = 0;
  Array<Pack> kept;  // for each byte, 0 in the places of its bits and 1 in the others

 private:
  void take_cells_as_levels(const Team& team);

  Matrix narrow_panel_;
  Array<Code> slots_with_cells_;
};

class ScoreSweep {
 public:
  // With `probed` weights, the loss is that of least squares on an outcome of zero.
  ScoreSweep(const SweepPlan& plan, const double* probed, const Team& team);

  bool has_deleted(Index row, Index place) const { return deleted_[row] >> place & 1; }
  void remove(Index row, Index place) { deleted_[row] |= static_cast<std::uint8_t>(1 << place); }
  void restore_rows(Index place) {
    const auto others = static_cast<std::uint8_t>(~(1 << place));
    std::transform(deleted_.begin(), deleted_.end(), deleted_.begin(), [others](std::uint8_t bits) {
      return static_cast<std::uint8_t>(bits & others);
    });
  }

  // Only a general loss keeps the groups' effects from sweep to sweep, a Newton step behind.
  View<Pack> group_effects() const { return group_effects_; }
  // The squared error, in the working norm, that this left in the last gradient.
  const Pack& lag() const { return lag_; }

  // Adds the gradient of the log-likelihood at `point`, which it may overwrite.
  void add_gradient(Pack* point, Pack* gradient);

 private:
  enum class Loss { kQuadratic, kExponential, kGeneral };

  void sweep(View<Pack> point, Pack* gradient);
  template <Loss kLoss, Index kSlots>
  void run(const Pack* point, Pack* gradient);
  template <Index kSlots, class Join, class Transform>
  void find_moves(Index begin, Index end, const Pack* point, const Transform& transform,
                  const Join& join);
  void evaluate(Index begin, Index end);
  void add_coefficients(Index begin, Index end, Pack* gradient) const;

  const SweepPlan& plan_;
  const Linearised& full_;
  const double *probed_, *weights_;
  Team team_;
  Array<std::uint8_t> deleted_;
  Array<Pack> scores_, curvatures_;  // of a tile's rows; the scores' room holds the moves first
  Array<Pack> group_effects_;
  Array<Pack> spread_point_, spread_gradient_;
  Pack lag_{};
};

}  // namespace dyadreg
