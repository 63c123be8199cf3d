// Facts about how the rows' codes hang together.
#pragma once

#include "core/base/rows.hpp"

namespace dyadreg {

// Whether rows with the same code in `by`, which is under `levels`, always have the same `codes`.
// Each has a row of codes for each end, and one row of `codes` serves all.
bool determines(View<const Code> by, Index levels, View<const Code> codes);

// The number of parts that share no unit; or 1 as soon as some part has over half of the units,
// which a connected network shows in its first few rows.
Index separate_parts(const Dyads& dyads, Index count);

}  // namespace dyadreg
