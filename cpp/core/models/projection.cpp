#include "core/models/projection.hpp"

#include <limits>

#include "core/base/eigen.hpp"
#include "core/sums/gram.hpp"
#include "core/sums/root.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {

Matrix in_order(Column source, const Effects& effects, const Team& team, double fallback) {
  Matrix result = effects.by_row();
  for_ranges(team, result.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n)
      result[n] = source.data ? source[effects.order[n]] : fallback;
  });
  return result;
}

void load_rows(const Rows& rows, const Effects& effects, Index begin, Index end,
               View<double> panel) {
  constexpr Index kRun = 512;  // so that wide rows take a few columns at a time
  static const double zero = 0;
  std::vector<Column> columns = rows.x;
  columns.push_back(rows.y);
  columns.resize(panel.cols, {&zero, 0});
  for (Index first = begin; first < end; first += kRun) {
    for (Index k = 0; k < panel.cols; k += kLanes) {
      Column some[kLanes];
      std::copy_n(&columns[k], kLanes, some);
      for (Index n = first, last = std::min(first + kRun, end); n < last; ++n) {
        const Index row = effects.order[n];
        store(panel.row(n) + k, make_lanes([&](Index l) { return some[l][row]; }));
      }
    }
  }
}

Matrix load_panel(const Model& model, const Effects& effects, const Team& team, Index spare) {
  Matrix panel = effects.by_row(padded(model.rows.width() + 1 + spare));
  for_ranges(team, panel.rows,
             [&](Index begin, Index end) { load_rows(model.rows, effects, begin, end, panel); });
  return panel;
}

Projection::Projection(const Model& model, const Effects& effects, const Team& team, bool split)
    : model_(model),
      effects_(effects),
      team_(team),
      absorber_(effects, team, split),
      width_(model.rows.width()),
      spanning_(width_ - model.instrumented) {}

Rows Projection::panel_rows(Index width, const double* weights) const {
  Rows rows{panel_.rows, {}, {panel_.data + width_, panel_.cols}, {weights, 1}, {}};
  for (Index k = 0; k < width; ++k) rows.x.push_back({panel_.data + k, panel_.cols});
  return rows;
}

void Projection::rebuild(const double* weights) {
  panel_ = Matrix();
  panel_ = load_panel(model_, effects_, team_);
  floors_ = Matrix::zeros(width_);
  sum_blocks(team_, Blocks::of(panel_.rows, 1 << 15), floors_,
             [&](Index begin, Index end, double* out) {
               for (Index n = begin; n < end; ++n) {
                 for (Index k = 0; k < width_; ++k)
                   out[k] += weights[n] * panel_(n, k) * panel_(n, k);
               }
             });
  for (double& floor : floors_) floor = kCollinear * std::sqrt(floor);
  absorber_.set_weights(weights);
  absorber_.partial_out_fully(panel_, width_);

  columns_ = factor_columns(root_of_columns(panel_rows(spanning_, weights), team_), floors_, team_);
  const RowMultiplier to_basis(columns_.basis);
  for_ranges(team_, panel_.rows, [&](Index begin, Index end) {
    Matrix run = Matrix::unset(rows_in_cache(panel_.cols), padded(spanning_));
    for (Index first = begin; first < end; first += run.rows) {
      const Index count = std::min(run.rows, end - first);
      to_basis(panel_.row(first), panel_.cols, count, run.data, run.cols);
      for (Index k = 0; k < spanning_; ++k) {
        for (Index n = 0; n < count; ++n) panel_(first + n, k) = run(n, k);
      }
    }
  });
}

void Projection::copy_from(const Projection& other) {
  if (!panel_.data) panel_ = effects_.by_row(other.panel_.cols);
  std::copy(other.panel_.begin(), other.panel_.end(), panel_.data);
  absorber_.forget_factor();
  floors_ = Matrix::copy_of(other.floors_);
  columns_ = {Matrix::copy_of(other.columns_.coordinates),
              Matrix::copy_of(other.columns_.basis),
              Matrix(),
              other.columns_.collinear,
              other.columns_.unidentified,
              Matrix()};
}

double Projection::regress(const double* weights, const double* response, Tolerance tolerance,
                           double* fitted) {
  for_ranges(team_, panel_.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) panel_(n, width_) = response[n];
  });
  absorber_.set_weights(weights);
  absorber_.partial_out(panel_, width_ + 1, tolerance, fitted);

  NormalEquations sums = normal_equations(panel_rows(width_, weights), team_);
  gram_ = std::move(sums.gram);
  moment_ = std::move(sums.moment);
  const double typical = as_eigen(gram_).diagonal().head(spanning_).maxCoeff();
  for (Index k = 0; k < spanning_; ++k) {
    // The column is zero, and so is its coefficient.
    if (columns_.collinear[k]) gram_(k, k) = typical > 0 ? typical : 1;
  }
  const Dense spanning_gram = as_eigen(gram_).topLeftCorner(spanning_, spanning_);
  const Matrix inverse = invert_gram(as_view(spanning_gram)).inverse;
  if (!inverse.data) return std::numeric_limits<double>::infinity();
  solution_ = to_matrix(as_eigen(inverse) * as_eigen({moment_.data, spanning_, 1}));

  if (fitted) {
    const Matrix coef = pad_vector(solution_);
    for_ranges(team_, panel_.rows, [&](Index begin, Index end) {
      for (Index n = begin; n < end; ++n) fitted[n] += dot(panel_.row(n), coef.data, coef.cols);
    });
  }
  return as_eigen(inverse).diagonal().maxCoeff();
}

Conditioning Projection::conditioning(const double* weights, double lost, bool in_detail) {
  const WeightRange range(weights, panel_.rows);
  if (range.most <= 1e3 * range.least) return Conditioning::kSound;
  absorber_.set_weights(weights);
  if (lost * range.most > 1e9 || absorber_.is_stiff()) return Conditioning::kStiff;
  const bool sound = in_detail && lost * range.mean < 1e3 && absorber_.resolves(1e-6, 1e-2);
  return sound ? Conditioning::kSound : Conditioning::kDelicate;
}

Matrix Projection::independent_columns() const {
  Matrix columns = Matrix::zeros(panel_.rows, width_, effects_.space);
  for (Index n = 0; n < columns.rows; ++n) {
    for (Index k = 0; k < width_; ++k) {
      if (!columns_.collinear[k]) columns(n, k) = model_.rows.x[k][effects_.order[n]];
    }
  }
  return columns;
}

Matrix Projection::coefficients() const {
  return to_matrix(as_eigen(columns_.basis) * as_eigen(solution_));
}

ColumnFactor Projection::second_stage() const {
  // The regressors' and the response's projections, in orthonormal coordinates of the instruments.
  const Index exogenous = spanning_ - model_.instruments, instrumented = model_.instrumented;
  const Dense spanning_gram = as_eigen(gram_).topLeftCorner(spanning_, spanning_);
  const Matrix root = cholesky(as_view(spanning_gram));
  Dense moments(spanning_, instrumented + 1);
  moments << as_eigen(gram_).topRightCorner(spanning_, instrumented),
      as_eigen({moment_.data, spanning_, 1});
  for (Index r = 0; r < spanning_; ++r) {
    for (Index k = 0; k < r; ++k) moments.row(r) -= root(k, r) * moments.row(k);
    moments.row(r) /= root(r, r);
  }
  const Dense spanning_columns = as_eigen(root) * as_eigen(columns_.coordinates);
  Dense projected(spanning_, exogenous + instrumented + 1);
  projected << spanning_columns.leftCols(exogenous), moments;

  Matrix floors = Matrix::unset(exogenous + instrumented);
  std::copy_n(floors_.data, exogenous, floors.data);
  std::copy_n(floors_.data + spanning_, instrumented, floors.data + exogenous);
  return factor_columns(as_view(projected), floors, team_);
}

Matrix Projection::fit_second_stage(double* fitted) const {
  const Index exogenous = spanning_ - model_.instruments, instrumented = model_.instrumented;
  Matrix solution = second_stage().solution;
  const auto coef = as_eigen(solution);
  Dense change(width_, 1);
  change << as_eigen(columns_.coordinates).leftCols(exogenous) * coef.topRows(exogenous) -
                as_eigen(solution_),
      coef.bottomRows(instrumented);
  const Matrix weights = pad_vector(to_matrix(change));
  for_ranges(team_, panel_.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) fitted[n] += dot(panel_.row(n), weights.data, weights.cols);
  });
  return solution;
}

}  // namespace dyadreg
