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
  explicit SweepPlan(const Linearised& linearised);

  // The coefficients are taken four at a time, and the point is padded to match.
  Index point_size() const { return full.effects.levels + round_up(full.spanning, 4); }

  // At least the most that a row's index moves when the coefficients change by change(k).
  template <class Change>
  double largest_move(const Change& change) const {
    double squares = 0, sum = 0;
    for (Index k = 0; k < full.spanning; ++k) {
      squares += change(k) * change(k);
      sum += std::abs(change(k)) * column_maxima[k];
    }
    return std::min(sum, std::sqrt(squares) * largest_norm);
  }

  const Linearised& full;
  std::vector<double> column_maxima;
  std::vector<Index> tile_starts;  // the first group of each run of groups that is taken together
  std::vector<double> tile_norms;  // the largest norm of a row's columns in each
  Index longest_tile = 0;
  double largest_norm = 0;
  Array<Pack> kept;  // for each byte, 0 in the places of its bits and 1 in the others
};

class ScoreSweep {
 public:
  ScoreSweep(const SweepPlan& plan, const Team& team);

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

  template <Loss kLoss, Index kSlots>
  void run(const Pack* point, Pack* gradient);
  template <Index kSlots, class Join, class Transform>
  void find_moves(Index begin, Index end, const Pack* point, const Transform& transform,
                  const Join& join);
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
