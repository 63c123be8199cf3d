// Facts about how the rows' codes hang together.
#pragma once

#include "core/base/rows.hpp"

namespace dyadreg {

// Whether rows with the same code in `by`, which is under `levels`, always have the same `codes`.
// Each has a row of codes for each end, and one row of `codes` serves all.
bool determines(View<const Code> by, Index levels, View<const Code> codes);

// Marks few rows, among which every code occurs, and `determines` has the same answer for any two
// of these rows of codes. There may be 64 of them.
Array<bool> witnesses(View<const Code> codes);

// The number of parts that share no unit; or 1 as soon as some part has over half of the units,
// which a connected network shows in its first few rows.
Index separate_parts(const Dyads& dyads, Index count);

// The longest run of columns of 0 and 1, side by side, that share no row.
struct DummyRun {
  Index first = 0, count = 0;
  bool has_constant = false;  // whether some column, which is then in no run, is all ones
  Array<Code> codes;          // by row: its column in the run, from 1; or 0
};
DummyRun dummy_run(const Rows& rows);

}  // namespace dyadreg
