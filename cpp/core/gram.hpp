// Passes that sum products of columns over the rows.
#pragma once

#include "core/parallel.hpp"
#include "core/rows.hpp"

namespace dyadreg {

struct NormalEquations {
  Matrix gram;    // A = Σ w x x'
  Matrix moment;  // Σ w x y
};

NormalEquations normal_equations(const Rows& rows, const Team& team);

// An empty table of A_g for so many units, one row each. Two more rows hold the self rows' Gram and
// Σ w x y. Tables merge by addition.
Matrix unit_gram_table(Index units, Index width);
constexpr Index kExtraGramRows = 2;
Index unit_gram_size(Index width);

// Adds the rows to a table whose first row belongs to `first_unit`.
void add_unit_grams(const Rows& rows, const Dyads& dyads, Index first_unit, View<double> table,
                    const Team& team);

// From a table of all the units, at no further cost in rows.
NormalEquations normal_equations_of_table(MatrixView table, Index width);

// Σ v v' over single rows, with v = w x (y - x'coef).
Matrix row_meat(const Rows& rows, MatrixView coef, const Team& team);

// Σ (v - mean)(v - mean)' over the rows v. A NaN spoils only its own row and column of the result.
Matrix centred_gram(MatrixView vectors, const Team& team);

}  // namespace dyadreg
