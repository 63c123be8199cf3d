// The leave-one-unit solves, β_(g) - β = -(A - A_g)⁻¹ T_g.
#pragma once

#include "core/base/parallel.hpp"
#include "core/sums/totals.hpp"

namespace dyadreg {

// Solves from a table of unit Grams and the matching T_g.
LeaveOneOut solve_units(MatrixView gram, MatrixView unit_grams, MatrixView unit_sums,
                        const Team& team);

// The most rows for which downdating A's factor beats factoring A - A_g afresh.
Index downdate_limit(Index width);

// One thread's solver. `root` is the upper Cholesky factor of `gram`.
class UnitSolver {
 public:
  UnitSolver(MatrixView gram, MatrixView root, View<double> shifts, const Team& team);

  // Factors A - A_g. Units wait until there is one for each lane of a register, since a small
  // factorisation is a chain of dependent steps that cannot fill a register by itself.
  void factor(Index unit, const double* packed_unit_gram, const double* unit_sum);

  // Removes the unit's padded rows, which it overwrites, from A's factor one at a time.
  void downdate(Index unit, View<double> rows, const double* unit_sum);

  // Solves the units that still wait, and returns all the fragile ones.
  const std::vector<Index>& finish();

 private:
  void solve_waiting();

  const Team& team_;
  Index width_;
  MatrixView gram_, root_;
  View<double> shifts_;
  std::vector<Index> waiting_, fragile_;
  Matrix unit_grams_, unit_sums_;  // of the waiting units
  Matrix lanes_, downdated_;       // scratch
};

}  // namespace dyadreg
