// Cholesky factors, QR roots and the search for collinear columns.
#include "core/base/factor.hpp"
#include "core/sums/root.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

bool is_upper(MatrixView matrix) {
  for (Index r = 0; r < matrix.rows; ++r) {
    if (std::any_of(matrix.row(r), matrix.row(r) + r, [](double v) { return v != 0; }))
      return false;
  }
  return true;
}

Vector floors_of(const Sample& sample) {
  Vector floors;
  for (const Vector& x : sample.x)
    floors.push_back(kCollinear * std::sqrt(inner(x, x, sample.weights)));
  return floors;
}

void check_roots(const Sample& sample, const Team& team) {
  const Index side = sample.rows.width() + 1;
  Columns columns = sample.x;
  columns.push_back(sample.residuals());
  const Matrix root = root_of_rows(sample.rows, view(sample.coef), team);
  EXPECT(is_upper(root) &&
         close(view(outer_total(root)), view(cross(columns, columns, sample.weights))));
  for (const std::vector<Code>& units : {std::vector<Code>{2}, {0, 3, 4}, {0, 1, 2, 3, 4}}) {
    const Index count = static_cast<Index>(units.size());
    const Matrix roots =
        roots_without(sample.rows, sample.dyads, view(sample.coef), {units.data(), count}, team);
    for (Index n = 0; n < count; ++n) {
      EXPECT(close(view(outer_total({roots.row(n), side, side})),
                   view(cross(columns, columns, sample.weights_without(units[n])))));
    }
  }
}

void check_factors(const Sample& sample, const Team& team) {
  const Index width = sample.rows.width();
  const Vector entries = cross(sample.x, sample.x, sample.weights);
  const MatrixView gram{entries.data(), width, width};
  const Vector coef = regress(sample.x, sample.y, sample.weights).coef;
  const Vector moment = cross(sample.x, {sample.y}, sample.weights);
  const Matrix root = cholesky(gram);
  EXPECT(is_upper(root) && close(view(outer_total(root)), gram));
  Vector solved = moment, product(width);
  solve_with_root(root, solved.data());
  EXPECT(close(view(solved), view(coef)));
  const Inverse inverse = invert_gram(gram);
  for (Index n = 0; n < width * width; ++n)
    product[n / width] += inverse.inverse[n] * moment[n % width];
  EXPECT(close(view(product), view(coef)));

  const Matrix augmented = root_of_rows(sample.rows, view(Vector(width)), team);
  const ColumnFactor factor = factor_columns(augmented, view(floors_of(sample)), team);
  EXPECT(close(factor.solution, view(coef)) && close(factor.coordinates, root));
  EXPECT(factor.unidentified == std::vector<char>(width));
}

void check_singular(const Team& team) {
  const Vector indefinite{1, 2, 2, 1}, scaled{1e8, 0.5, 0.5, 1e-8};
  EXPECT(!cholesky({indefinite.data(), 2, 2}).data);
  EXPECT(std::isinf(invert_gram({indefinite.data(), 2, 2}).condition));
  EXPECT(close(view({invert_gram({scaled.data(), 2, 2}).condition}), view({3})));

  Sample sample(50, 6, 5, Variant::kWeightedColumns);
  for (Index n = 0; n < 50; ++n) {
    sample.storage[150 + n] = sample.x[3][n] = 1e6 * (sample.x[0][n] - sample.x[2][n]);
    sample.storage[200 + n] = sample.x[4][n] = 0;
  }
  const ColumnFactor factor = factor_columns(root_of_rows(sample.rows, view(Vector(6)), team),
                                             view(floors_of(sample)), team);
  EXPECT(factor.collinear == std::vector<char>{0, 0, 0, 1, 1, 0});
  EXPECT(factor.unidentified == std::vector<char>{1, 0, 1, 1, 1, 0});
  EXPECT(close(factor.solution, view(regress(sample.x, sample.y, sample.weights).coef)));
}

}  // namespace

void test_factors(const Team& team) {
  for (Variant variant : kVariants) {
    for (Index width : {1, 2, 3, 7, 8, 9, 16, 33}) {
      for (Index count : {1, 6, 257}) check_roots(Sample(count, width, 5, variant), team);
      check_factors(Sample(131, width, 5, variant), team);
    }
    check_roots(Sample(20011, 3, 5, variant), team);
  }
  check_singular(team);
}

}  // namespace dyadreg::test
