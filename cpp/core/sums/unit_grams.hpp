// The streaming schedule for Grams: one running A_g for each unit.
#pragma once

#include "core/sums/gram.hpp"

namespace dyadreg {

// An empty table of A_g for so many units, one row each. Two more rows hold the self rows' Gram and
// Σ w x y. Tables merge by addition.
Matrix unit_gram_table(Index units, Index width);
constexpr Index kExtraGramRows = 2;
Index unit_gram_size(Index width);
// Where each entry of the lower triangle is in a row. That depends on the registers' width.
std::vector<Index> unit_gram_places(Index width);

// Adds the rows to a table whose first row belongs to `first_unit`.
void add_unit_grams(const Rows& rows, const Dyads& dyads, Index first_unit, View<double> table,
                    const Team& team);

// From a table of all the units, at no further cost in rows.
NormalEquations normal_equations_of_table(MatrixView table, Index width);

}  // namespace dyadreg
