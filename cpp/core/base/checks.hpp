// Passes that check the rows and compute nothing from them.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

enum Fault : std::uint8_t { kNotANumber = 1, kInfinite = 2 };

// For each row, the faults found in any of the columns. Empty if there are none at all.
Array<std::uint8_t> find_faults(const std::vector<Column>& columns, Index count, const Team& team);

// A number that changes with any value of any row, but not with the order of the rows.
std::uint64_t fingerprint(const Rows& rows, const Dyads& dyads, const Team& team);

}  // namespace dyadreg
