#include "core/models/stiff_solver.hpp"

#include <limits>

namespace dyadreg {
namespace {

// Added to the diagonal, as a share of it. The effects' normalisation then needs no special case.
constexpr double kDamping = 1e-27;
constexpr double kLeastPivot = 1e-23;

}  // namespace

StiffSolver::StiffSolver(const Effects& effects, const Fill& fill, Matrix columns, const Team& team)
    : effects_(effects), fill_(fill), columns_(std::move(columns)), team_(team) {}

double StiffSolver::set_weights(const double* weights) {
  const Index width = columns_.cols;
  weights_ = weights;
  pivots_.assign(fill_.size(), {});
  lower_.assign(fill_.rows.size(), {});
  border_.assign(fill_.size() * width, {});
  corner_.assign(width * width, {});
  std::vector<double> squares(width);
  effects_.for_each_row([&](Index n, View<const Code> nodes) {
    if (n % 4096 == 0) team_.check();
    if (weights[n] == 0) return;
    for (Index a = 0; a < nodes.rows; ++a) {
      for (Index b = 0; b < nodes.rows; ++b) {
        const Index row = fill_.position[nodes[a]], column = fill_.position[nodes[b]];
        if (row < column) continue;
        (row == column ? pivots_[row] : lower_[fill_.entry(row, column)]) +=
            times_value(times_value(weights[n], n, a), n, b);
      }
    }
    for (Index k = 0; k < width; ++k) {
      squares[k] += columns_(n, k) * columns_(n, k);
      const DoubleDouble weighted = DoubleDouble::product(weights[n], columns_(n, k));
      for (Index a = 0; a < nodes.rows; ++a)
        border_[fill_.position[nodes[a]] * width + k] += times_value(weighted, n, a);
      for (Index c = 0; c <= k; ++c) corner_[k * width + c] += weighted * columns_(n, c);
    }
  });
  factor_effects();
  forward(border_.data(), width);

  double lost = 0;
  for (Index k = 0; k < width; ++k) {
    DoubleDouble* row = &corner_[k * width];
    const double own = row[k].high;
    for (Index at = 0; at < fill_.size(); ++at) {
      const DoubleDouble loading = border_[at * width + k] / pivots_[at];
      for (Index c = 0; c <= k; ++c) row[c] -= loading * border_[at * width + c];
    }
    for (Index c = 0; c <= k; ++c) {
      const DoubleDouble* earlier = &corner_[c * width];
      for (Index m = 0; m < c; ++m) row[c] -= row[m] * earlier[m] * corner_[m * width + m];
      if (c < k) row[c] = row[c] / earlier[c];
    }
    row[k] += own > 0 ? kDamping * own : 1;
    lost = std::max(lost, squares[k] / row[k].high);
    if (!(row[k].high > kLeastPivot * own)) lost = std::numeric_limits<double>::infinity();
  }
  return lost;
}

void StiffSolver::factor_effects() {
  for (DoubleDouble& pivot : pivots_) pivot += pivot.high > 0 ? kDamping * pivot.high : 1;
  const std::vector<Index>& starts = fill_.starts;
  for (Index column = 0; column < fill_.size(); ++column) {
    if (column % 16 == 0) team_.check();
    for (Index at = starts[column]; at < starts[column + 1]; ++at) {
      const Index target = fill_.rows[at];
      const DoubleDouble loading = lower_[at] / pivots_[column];
      pivots_[target] -= loading * lower_[at];
      for (Index below = at + 1, to = starts[target]; below < starts[column + 1]; ++below) {
        while (fill_.rows[to] != fill_.rows[below]) ++to;
        lower_[to] -= loading * lower_[below];
      }
      lower_[at] = loading;
    }
  }
}

void StiffSolver::forward(DoubleDouble* values, Index width) const {
  for (Index column = 0; column < fill_.size(); ++column) {
    for (Index at = fill_.starts[column]; at < fill_.starts[column + 1]; ++at) {
      for (Index k = 0; k < width; ++k) {
        values[fill_.rows[at] * width + k] -= lower_[at] * values[column * width + k];
      }
    }
  }
}

void StiffSolver::regress(const double* response, Index stride, double* fitted, double* residuals,
                          double* coef) const {
  const Index width = columns_.cols;
  Wide levels(fill_.size()), slopes(width);
  effects_.for_each_row([&](Index n, View<const Code> nodes) {
    if (weights_[n] == 0) return;
    const DoubleDouble score = DoubleDouble::product(weights_[n], response[n * stride]);
    for (Index a = 0; a < nodes.rows; ++a)
      levels[fill_.position[nodes[a]]] += times_value(score, n, a);
    for (Index k = 0; k < width; ++k) slopes[k] += score * columns_(n, k);
  });
  forward(levels.data(), 1);
  for (Index at = 0; at < fill_.size(); ++at) {
    levels[at] = levels[at] / pivots_[at];
    for (Index k = 0; k < width; ++k) slopes[k] -= border_[at * width + k] * levels[at];
  }
  for (Index k = 0; k < width; ++k) {
    for (Index c = 0; c < k; ++c) slopes[k] -= corner_[k * width + c] * slopes[c];
  }
  for (Index k = width - 1; k >= 0; --k) {
    slopes[k] = slopes[k] / corner_[k * width + k];
    for (Index c = k + 1; c < width; ++c) slopes[k] -= corner_[c * width + k] * slopes[c];
    if (coef) coef[k] = slopes[k].high;
  }
  for (Index column = fill_.size() - 1; column >= 0; --column) {
    DoubleDouble explained;
    for (Index k = 0; k < width; ++k) explained += border_[column * width + k] * slopes[k];
    levels[column] -= explained / pivots_[column];
    for (Index at = fill_.starts[column]; at < fill_.starts[column + 1]; ++at) {
      levels[column] -= lower_[at] * levels[fill_.rows[at]];
    }
  }

  effects_.for_each_row([&](Index n, View<const Code> nodes) {
    DoubleDouble sum;
    for (Index a = 0; a < nodes.rows; ++a)
      sum += times_value(levels[fill_.position[nodes[a]]], n, a);
    for (Index k = 0; k < width; ++k) sum += slopes[k] * columns_(n, k);
    if (fitted) fitted[n] = sum.high;
    if (residuals) residuals[n * stride] = (response[n * stride] - sum).high;
  });
}

}  // namespace dyadreg
