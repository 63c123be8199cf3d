// A unit's shift from its own rows, with each effect that they touch adjusting once:
//
//   shift = -(I - A - Σ_l c_l s_l s_l')⁻¹ (T + Σ_l c_l s_l r_l)
//
// A and T are the rows' information and score, s_l and r_l their weighted sums of the columns and
// the residual in level l, and c_l is one over the weight that l has left. For an exponential loss
// that adjustment is exact too. For a general one, a level that must move far is solved on its
// rows.
#pragma once

#include "core/jackknife/carried.hpp"

namespace dyadreg {

// The tallies of all the rows, by node.
class Tallies {
 public:
  // With `carried` columns, the groups are the only effects left, and the formula is exact.
  // If `softened`, c_l allows for the other set of two, which brings it closer to a refit.
  Tallies(const Linearised& full, const Carried* carried, const Team& team, bool softened = true);

  const Carried* carried() const { return carried_; }
  const Tally& operator[](Index node) const { return totals_[node]; }
  // By cell. If there are any, the formula goes on without those that a unit takes with it.
  const std::vector<Tally>& cells() const { return cells_; }
  // In a wide model, room for each unit's root and shift, which its refits would work out again.
  Matrix* memo(Index unit) const { return memos_.empty() ? nullptr : &memos_[unit]; }
  // Adds row n to a tally of its effect number `place`.
  DYADREG_INLINE void add(Index n, Index place, Tally& tally) const {
    const double weight = full_.weights[n];
    tally.weight += weight;
    tally.firmness += firmness_.data ? firmness_(n, place) : weight;
    ++tally.rows;
    if (!full_.sides.data) return;
    tally.at_lower += full_.sides[n] < 0;
    tally.at_upper += full_.sides[n] > 0;
  }
  // Only for a loss that is general or has a bound.
  template <class Visit>
  void for_each_row(Index node, const Visit& visit) const {
    const Index group = node - full_.effects.levels;
    const Index* starts = group < 0 ? &level_starts_[node] : &full_.effects.group_starts[group];
    for (Index at = starts[0]; at < starts[1]; ++at) visit(group < 0 ? level_rows_[at] : at);
  }
  DYADREG_INLINE void request_row(Index n) const {
    full_.request_row(n);
    if (firmness_.data) prefetch(firmness_.row(n));
    if (full_.sides.data) prefetch(&full_.sides[n]);
  }

 private:
  void soften(const Team& team);
  void index_levels();

  const Linearised& full_;
  const Carried* carried_;
  std::vector<Tally> totals_, cells_;
  mutable std::vector<Matrix> memos_;
  Array<float> firmness_;  // for two sets, each row's hold on its level and on its group
  Array<Index> level_starts_, level_rows_;
};

// One thread's solver.
class LocalFormula {
 public:
  struct Touched {
    Code node;
    Tally left;    // after the deletion
    double slack;  // c_l; zero if no row is left
    double move;   // of its effect by itself; for an exponential loss, on the scale of the means
  };

  LocalFormula(const Linearised& full, const Tallies& tallies);

  // False if the unit is fragile.
  bool solve(Index unit);

  // Of the last unit solved.
  const double* shift() const { return shift_.data; }
  MatrixView root() const { return root_; }  // of the matrix in the formula
  const std::vector<Touched>& touched() const { return touched_; }
  const double* sums(Index place) const { return &sums_[place * stride_]; }  // s_l, and then r_l
  double doubt() const;
  // The cells that have no row left, or only rows on one bound. Their shifts mean nothing.
  const std::vector<Code>& lost_cells() const { return lost_cells_; }
  // Whether it lost cells or needed a ridge, so that its shift is only a start for a refit.
  bool is_rough() const { return !lost_cells_.empty() || ridge_ > 0; }
  // Writes NaN for each lost cell, among the user's coefficients.
  static void mark_lost(const Linearised& full, const std::vector<Code>& cells, double* shift);

 private:
  void add_rows(Index unit);
  bool add_levels(Index unit);
  void follow_loss(Index unit, Touched& level, const double* own);
  double* next_row();
  void find_lost_cells(Index unit);
  void pin_lost_cells();
  bool solve_second_stage();

  const Linearised& full_;
  const Tallies& tallies_;
  Index size_, stride_;
  Matrix waiting_, packed_, gram_, root_, shift_, projected_, stage_, scratch_, curved_;
  Index waiting_rows_ = 0;
  bool is_remembered_ = false;  // the unit has a memo, so its vectors need not be squared
  std::vector<Code> lost_cells_;
  double ridge_ = 0;
  std::vector<Code> places_;  // of each node among the touched, or -1
  std::vector<Touched> touched_;
  std::vector<double> sums_;
  std::vector<char> done_;
};

// For every unit. The errors are zero with `carried` columns, and otherwise infinite.
Shifts local_shifts(const Linearised& full, const Tallies& tallies, const Team& team);

}  // namespace dyadreg
