// The schedule for data in memory with many units: visit one unit's rows at a time, and finish its
// sums, its pairs and its solve on the spot. Nothing is held for each pair, and no Gram for each
// unit.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"
#include "core/sums/totals.hpp"

namespace dyadreg {

struct UnitPass {
  PairTotals pairs;
  Matrix unit_meat;                // Σ T_g T_g'
  Matrix first_meat, second_meat;  // clusters on each end; zero unless `directed`
  LeaveOneOut leave_one_out;       // empty unless `gram` was given
};

// Units with at most `downdate_rows` rows are solved by downdating.
UnitPass visit_units(const Rows& rows, const Dyads& dyads, MatrixView coef, MatrixView gram,
                     bool directed, Index downdate_rows, const Team& team);

}  // namespace dyadreg
