// Eigen's view of our arrays. No header that the bindings include may include this one: they are
// compiled once, and Eigen's types change with the instruction set.
#pragma once

#include <Eigen/Cholesky>
#include <Eigen/Core>

#include "core/base/array.hpp"

namespace dyadreg {

using Dense = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline Eigen::Map<const Dense> as_eigen(MatrixView view) {
  return {view.data, view.rows, view.cols};
}

inline MatrixView as_view(const Dense& matrix) {
  return {matrix.data(), matrix.rows(), matrix.cols()};
}

inline Matrix to_matrix(const Dense& matrix) { return Matrix::copy_of(as_view(matrix)); }

}  // namespace dyadreg
