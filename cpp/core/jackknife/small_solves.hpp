// Factorisations of what a deletion leaves of an identity matrix. They run once for each unit, so
// they allocate nothing.
#pragma once

#include <cmath>
#include <vector>

#include "core/base/factor.hpp"
#include "core/base/lanes.hpp"

namespace dyadreg {

// Overwrites the upper triangle with its Cholesky factor. False if some direction keeps so little
// that the subtraction has cancelled. `scratch` has room for one row.
inline bool factor_if_firm(View<double> matrix, double* scratch) {
  const Index size = matrix.rows;
  double determinant = 1;
  for (Index p = 0; p < size; ++p) {
    double* row = matrix.row(p);
    if (!(row[p] > kFragileShare)) return false;
    determinant *= std::min(row[p], 1.0);
    const double scale = 1 / std::sqrt(row[p]);
    for (Index c = p; c < size; ++c) row[c] *= scale;
    for (Index r = p + 1; r < size; ++r) {
      for (Index c = r; c < size; ++c) matrix(r, c) -= row[r] * row[c];
    }
  }
  if (determinant > kFragileShare) return true;
  // The determinant also shrinks with the size. The inverse's trace shows a weak direction itself.
  double trace = 0;
  for (Index k = 0; k < size; ++k) {
    std::fill_n(scratch, size, 0.0);
    scratch[k] = 1;
    solve_with_root(matrix, scratch);
    trace += scratch[k] - 1;
  }
  return trace * kFragileShare < 1;
}

// Eliminates the rows from `first` on, largest pivot first, and calls on_pivot(row) for each. Those
// that are only rounding are passed over. False if some pivot is neither that nor clearly more.
template <class OnPivot>
bool eliminate_rows(View<double> matrix, Index first, std::vector<char>& done,
                    const OnPivot& on_pivot) {
  done.assign(matrix.rows, false);
  for (Index step = first; step < matrix.rows; ++step) {
    Index pivot = -1;
    for (Index r = first; r < matrix.rows; ++r) {
      if (!done[r] && (pivot < 0 || matrix(r, r) > matrix(pivot, pivot))) pivot = r;
    }
    if (!(matrix(pivot, pivot) > 1e-6)) return matrix(pivot, pivot) < 1e-11;
    on_pivot(pivot);
    done[pivot] = true;
    const double scale = -1 / matrix(pivot, pivot);
    for (Index r = 0; r < matrix.rows; ++r) {
      if (!done[r])
        add_scaled(matrix.row(r), matrix.row(pivot), scale * matrix(r, pivot), matrix.cols);
    }
  }
  return true;
}

}  // namespace dyadreg
