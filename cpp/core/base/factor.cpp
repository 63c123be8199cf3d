#include "core/base/factor.hpp"

#include <limits>

#include "core/base/eigen.hpp"

namespace dyadreg {
namespace {

Matrix blur_of(const Dense& basis, MatrixView floors) {
  const Index width = basis.rows();
  Matrix blur = Matrix::zeros(width);
  for (Index k = 0; k < width; ++k) {
    if (!(basis.row(k).norm() * floors[k] > kCollinear / kFaint)) continue;
    // Each column's product with the residuals is off by its norm times the unit of rounding.
    for (Index c = 0; c < width; ++c)
      blur[k] += std::abs(basis.row(k).dot(basis.row(c))) * floors[c];
    blur[k] *= std::numeric_limits<double>::epsilon() / kCollinear;
  }
  return blur;
}

Dense invert_upper(const Dense& upper) {
  Dense inverse = Dense::Identity(upper.rows(), upper.rows());
  upper.triangularView<Eigen::Upper>().solveInPlace(inverse);
  return inverse;
}

}  // namespace

Matrix cholesky(MatrixView gram) {
  const Eigen::LLT<Dense> factor(as_eigen(gram));
  if (factor.info() != Eigen::Success || !factor.matrixLLT().allFinite()) return {};
  return to_matrix(factor.matrixU());
}

void solve_with_root(MatrixView root, double* b) {
  const Index width = root.rows;
  Eigen::Map<Eigen::RowVectorXd> x(b, width);
  const auto upper = as_eigen(root);
  for (Index k = 0; k < width; ++k) {
    x[k] /= upper(k, k);
    x.tail(width - k - 1) -= x[k] * upper.row(k).tail(width - k - 1);
  }
  for (Index k = width - 1; k >= 0; --k) {
    x[k] = (x[k] - upper.row(k).tail(width - k - 1).dot(x.tail(width - k - 1))) / upper(k, k);
  }
}

bool keeps_every_direction(MatrixView root, MatrixView rest) {
  Dense ratio = as_eigen(root).triangularView<Eigen::Upper>();
  as_eigen(rest).triangularView<Eigen::Upper>().solveInPlace<Eigen::OnTheRight>(ratio);
  return (ratio.squaredNorm() - static_cast<double>(root.rows)) * kFragileShare < 1;
}

Inverse invert_gram(MatrixView gram) {
  const Matrix root = cholesky(gram);
  if (!root.data) return {{}, std::numeric_limits<double>::infinity()};
  const Dense half = invert_upper(as_eigen(root));
  const Dense inverse = half * half.transpose();
  double norm = 0, inverse_norm = 0;
  const Eigen::RowVectorXd scale = as_eigen(gram).diagonal().cwiseSqrt().transpose();
  for (Index k = 0; k < gram.rows; ++k) {
    norm = std::max(norm, as_eigen(gram).row(k).cwiseAbs().cwiseQuotient(scale).sum() / scale[k]);
    inverse_norm = std::max(inverse_norm, inverse.row(k).cwiseAbs().dot(scale) * scale[k]);
  }
  return {to_matrix(inverse), norm * inverse_norm};
}

ColumnFactor factor_columns(MatrixView root, MatrixView floors, const Team& team) {
  const Index width = root.cols - 1;
  Dense vectors = as_eigen(root).transpose();  // each becomes a row of Q', or zero
  Dense coordinates = Dense::Zero(width, width + 1);
  std::vector<char> collinear(width);
  for (Index c = 0; c <= width; ++c) {
    if (c % 32 == 31) team.check();
    // A second sweep restores the orthogonality that the first loses on nearly collinear columns.
    for (int sweep = 0; sweep < 2; ++sweep) {
      for (Index k = 0; k < c; ++k) {
        const double overlap = vectors.row(k).dot(vectors.row(c));
        vectors.row(c) -= overlap * vectors.row(k);
        coordinates(k, c) += overlap;
      }
    }
    if (c == width) break;
    const double residual = vectors.row(c).norm();
    collinear[c] = !(residual > floors[c]);
    coordinates(c, c) = collinear[c] ? 0 : residual;
    vectors.row(c) *= collinear[c] ? 0 : 1 / residual;
  }

  Dense independent = coordinates.leftCols(width);
  for (Index c = 0; c < width; ++c) {
    if (collinear[c]) independent.col(c) = Eigen::VectorXd::Unit(width, c);
  }
  Dense basis = invert_upper(independent);
  for (Index c = 0; c < width; ++c) {
    if (collinear[c]) basis(c, c) = 0;
  }
  const Dense loadings = basis * coordinates;

  std::vector<char> unidentified = collinear;
  for (Index c = 0; c < width; ++c) {
    for (Index k = 0; collinear[c] && k < c; ++k) {
      // Without column k, the residual of column c would be |loading| / ‖row k of the basis‖.
      const double allowed = floors[c] * basis.row(k).norm();
      unidentified[k] |= std::abs(loadings(k, c)) > allowed;
    }
  }
  return {to_matrix(coordinates.leftCols(width)),
          to_matrix(basis),
          to_matrix(loadings.col(width)),
          collinear,
          unidentified,
          blur_of(basis, floors)};
}

}  // namespace dyadreg
