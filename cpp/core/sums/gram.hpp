// Passes that sum products of columns over the rows.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

struct NormalEquations {
  Matrix gram;    // A = Σ w x x'
  Matrix moment;  // Σ w x y
};

NormalEquations normal_equations(const Rows& rows, const Team& team);

// Σ v v' over single rows, with v = w x (y - x'coef).
Matrix row_meat(const Rows& rows, MatrixView coef, const Team& team);

// x'coef for each row, without basis or weights.
Matrix combine_columns(const Rows& rows, MatrixView coef, const Team& team);

// The columns and then the outcome, row by row, without basis or weights.
Matrix pack_rows(const Rows& rows, const Team& team);

// For each unit and column, Σ w x² over the unit's rows.
Matrix unit_squares(const Rows& rows, const Dyads& dyads, const Team& team);

// Σ (v - mean)(v - mean)' over the rows v. A NaN spoils only its own row and column of the result.
Matrix centred_gram(MatrixView vectors, const Team& team);

}  // namespace dyadreg
