// Small dense factorisations: what can be learnt from a K × K Gram matrix or from its root.
#pragma once

#include <vector>

#include "core/base/parallel.hpp"

namespace dyadreg {

// A model's column is collinear if its residual on the earlier ones is under this share of its own
// norm, from before any effects were partialled out.
constexpr double kCollinear = 1e-9;

// It is faint if its residual on all the others is under this share.
constexpr double kFaint = 1e-6;

// Where a deletion leaves some direction under this share of its information, subtracting the
// deleted rows' loses too many digits.
constexpr double kFragileShare = 1e-4;

// The upper triangular R with R'R = gram. Empty if `gram` is not positive definite.
Matrix cholesky(MatrixView gram);

// Overwrites b with (R'R)⁻¹ b.
void solve_with_root(MatrixView root, double* b);

// Whether rest'rest keeps more than about `kFragileShare` of root'root in every direction. Both are
// upper triangular. The ratio of their determinants is quicker, but also shrinks with their size.
bool keeps_every_direction(MatrixView root, MatrixView rest);

struct Inverse {
  Matrix inverse;  // empty if the matrix is not positive definite
  // Of the matrix scaled to a unit diagonal, in the 1-norm; infinite if there is no inverse.
  double condition;
};

Inverse invert_gram(MatrixView gram);

// Gram-Schmidt on columns, in their order, passing over the collinear ones.
struct ColumnFactor {
  Matrix coordinates;  // columns = Q * coordinates; upper triangular, a zero row if collinear
  Matrix basis;        // Q = columns * basis; a zero row and column if collinear
  Matrix solution;     // least squares for the response, zero where collinear
  std::vector<char> collinear;
  std::vector<char> unidentified;  // collinear, or needed to span a collinear column
  // About how far the columns' rounding moves a coefficient, if a row's residual is about one.
  // Zero unless its column is faint.
  Matrix blur;
};

// `root` is any matrix with the same Gram as the columns, with the response as one more column.
// A column is collinear if its residual is no longer than its entry in `floors`.
ColumnFactor factor_columns(MatrixView root, MatrixView floors, const Team& team);

}  // namespace dyadreg
