// The triangular root of a Gram matrix, by Householder QR on the rows. It costs several times the
// Gram itself, but does not square the condition number.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

// The root of [x, y - x'coef]. Roots merge: stack them, and take the root of the stack.
Matrix root_of_rows(const Rows& rows, MatrixView coef, const Team& team);

// The root of [x, y] but for its last entry. It comes from the Gram where that loses few digits.
Matrix root_of_columns(const Rows& rows, const Team& team);

// For each of `units`, the same root over the rows that do not touch it, flattened to one row.
Matrix roots_without(const Rows& rows, const Dyads& dyads, MatrixView coef, View<const Code> units,
                     const Team& team);

// Rows of [x, y - x'coef] that have no weights, with the units of each.
struct CondensedPairs {
  Matrix rows;
  Array<Code> ends;  // each row's lower unit, and then each row's higher one
};

// Each pair of two different units keeps its Gram and its score, in at most as many rows as x has
// columns. So the pairs of a stream can be gathered without its rows. Results merge as roots do.
CondensedPairs condense_pairs(const Rows& rows, const Dyads& dyads, MatrixView coef,
                              const Team& team);

}  // namespace dyadreg
