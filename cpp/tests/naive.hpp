// Random rows, and the plain loops that the kernels are held against.
#pragma once

#include <random>

#include "core/base/rows.hpp"
#include "tests/expect.hpp"

namespace dyadreg::test {

using Vector = std::vector<double>;
using Columns = std::vector<Vector>;

inline MatrixView view(const Vector& values) {
  return {values.data(), static_cast<Index>(values.size())};
}

// The standard distributions differ between libraries; the engine does not.
class Random {
 public:
  double uniform() { return static_cast<double>(engine_() >> 11) * 0x1p-53; }
  double centred() { return 2 * uniform() - 1; }
  Code below(Index bound) { return static_cast<Code>(engine_() % bound); }
  Vector centred(Index count) {
    Vector values(count);
    for (double& value : values) value = centred();
    return values;
  }

 private:
  std::mt19937_64 engine_{1};
};

enum class Variant { kRowMajor, kWeightedColumns, kReversedWithBasis };

// The storage has no slack, so a read past a row's end at the edge is caught by the sanitizer.
struct Sample {
  Sample(Index count, Index width, Index units, Variant variant)
      : first(count), second(count), weights(count, 1) {
    current_case = std::to_string(count) + " rows, " + std::to_string(width) + " columns, " +
                   std::to_string(units) + " units, variant " +
                   std::to_string(static_cast<int>(variant));
    const Index raw_width = width + (variant == Variant::kReversedWithBasis ? 2 : 0);
    storage = random.centred(count * raw_width);
    y = random.centred(count);
    coef = random.centred(width);
    for (Index n = 0; n < count; ++n) {
      first[n] = random.below(units);
      second[n] = random.below(units);
    }
    dyads = {first.data(), second.data(), units};
    rows = {count, {}, {y.data(), 1}, {}, {}};
    for (Index k = 0; k < raw_width; ++k) {
      if (variant == Variant::kRowMajor) {
        rows.x.push_back({&storage[k], raw_width});
      } else if (variant == Variant::kWeightedColumns) {
        rows.x.push_back({&storage[k * count], 1});
      } else {
        rows.x.push_back({&storage[(count - 1) * raw_width + k], -raw_width});
      }
    }
    if (variant == Variant::kWeightedColumns) {
      for (double& weight : weights) weight = 0.5 + random.uniform();
      rows.weights = {weights.data(), 1};
    }
    x.assign(width, Vector(count));
    if (raw_width > width) {
      basis = random.centred(raw_width * width);
      for (Index k = 0; k < width; ++k) basis[k * width + k] += static_cast<double>(width);
      rows.basis = {basis.data(), raw_width, width};
    }
    for (Index k = 0; k < width; ++k) {
      for (Index n = 0; n < count; ++n) {
        if (basis.empty()) x[k][n] = rows.x[k][n];
        for (Index c = 0; c < rows.basis.rows; ++c) x[k][n] += rows.x[c][n] * rows.basis(c, k);
      }
    }
  }
  Sample(const Sample&) = delete;

  Vector residuals() const {
    Vector result = y;
    for (Index k = 0; k < rows.width(); ++k) {
      for (Index n = 0; n < rows.count; ++n) result[n] -= x[k][n] * coef[k];
    }
    return result;
  }

  Vector weights_without(Code unit) const {
    Vector result = weights;
    for (Index n = 0; n < rows.count; ++n) result[n] *= first[n] != unit && second[n] != unit;
    return result;
  }

  Random random;
  std::vector<Code> first, second;
  Vector weights, storage, basis, y, coef;
  Columns x;  // as the kernels should see it
  Rows rows;
  Dyads dyads;
};

inline constexpr Variant kVariants[] = {Variant::kRowMajor, Variant::kWeightedColumns,
                                        Variant::kReversedWithBasis};

inline double inner(const Vector& a, const Vector& b, const Vector& weights) {
  double sum = 0;
  for (std::size_t n = 0; n < a.size(); ++n) sum += weights[n] * a[n] * b[n];
  return sum;
}

// left' diag(weights) right, row-major.
inline Vector cross(const Columns& left, const Columns& right, const Vector& weights) {
  Vector result;
  for (const Vector& a : left) {
    for (const Vector& b : right) result.push_back(inner(a, b, weights));
  }
  return result;
}

// Σ v v' over the rows v.
inline Vector outer_total(MatrixView vectors) {
  Vector result(vectors.cols * vectors.cols);
  for (Index n = 0; n < vectors.rows; ++n) {
    const double* v = vectors.row(n);
    for (Index r = 0; r < vectors.cols; ++r) {
      for (Index c = 0; c < vectors.cols; ++c) result[r * vectors.cols + c] += v[r] * v[c];
    }
  }
  return result;
}

struct NaiveFit {
  Vector coef, residuals;
  Index rank = 0;
};

// Weighted least squares by Gram-Schmidt. A collinear column gets a coefficient of zero.
inline NaiveFit regress(Columns columns, const Vector& y, const Vector& weights) {
  const std::size_t width = columns.size();
  columns.push_back(y);
  Columns loadings(width + 1, Vector(width));
  Vector squares(width + 1);
  NaiveFit fit;
  for (std::size_t c = 0; c <= width; ++c) {
    const double before = inner(columns[c], columns[c], weights);
    for (std::size_t k = 0; k < c; ++k) {
      if (squares[k] == 0) continue;
      const double loading = loadings[c][k] = inner(columns[k], columns[c], weights) / squares[k];
      for (std::size_t n = 0; n < y.size(); ++n) columns[c][n] -= loading * columns[k][n];
    }
    const double after = inner(columns[c], columns[c], weights);
    squares[c] = after > 1e-18 * before ? after : 0;
    fit.rank += c < width && squares[c] > 0;
  }
  fit.coef = loadings[width];
  for (std::size_t c = width; c-- > 0;) {
    for (std::size_t k = 0; k < c; ++k) fit.coef[k] -= loadings[c][k] * fit.coef[c];
  }
  fit.residuals = columns.back();
  return fit;
}

}  // namespace dyadreg::test
