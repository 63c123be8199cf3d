// Turns integer ids into the codes 0, 1, 2, ..., shared between columns.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

struct Coding {
  Array<std::int64_t> values;  // the distinct ids, ascending
  Array<Code> codes;           // one row for each column
};

// Defined for 32-bit and 64-bit ids.
template <class Id>
Coding code_integers(const std::vector<Strided<Id>>& columns, Index count, const Team& team);

}  // namespace dyadreg
