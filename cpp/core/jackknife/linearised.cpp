#include "core/jackknife/linearised.hpp"

#include "core/base/eigen.hpp"
#include "core/base/factor.hpp"
#include "core/models/projection.hpp"
#include "core/sums/root.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

void apply_map(MatrixView map, const double* from, double* to) {
  for (Index r = 0; r < map.rows; ++r) {
    double sum = 0;
    for (Index c = 0; c < map.cols; ++c) sum += map(r, c) * from[c];
    to[r] = sum;
  }
}

Array<Code> ends_in_order(const Dyads& dyads, const Effects& effects, const Team& team) {
  auto ends = Array<Code>::unset(2, effects.order.rows, effects.space);
  for_ranges(team, ends.cols, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) {
      ends(0, n) = dyads.first[effects.order[n]];
      ends(1, n) = dyads.second[effects.order[n]];
    }
  });
  return ends;
}

// Sets the small matrices, and returns the map from a working row to a row of the panel.
Matrix settle_coordinates(Linearised& full, const Team& team) {
  const Index spanning = full.spanning, instrumented = full.instrumented;
  const Index columns = spanning + instrumented, exogenous = spanning - full.fit.model.instruments;
  const Index count = exogenous + instrumented;
  Dense root = as_eigen(root_of_columns(full.fit.working, team));
  // Without instruments, the spanning columns are then the working regressors themselves.
  for (Index r = 0; r < spanning; ++r) root.row(r) *= root(r, r) < 0 ? -1 : 1;

  Dense projected(spanning, count + 1);
  projected << root.topLeftCorner(spanning, exogenous),
      root.topRightCorner(spanning, instrumented + 1);
  ColumnFactor stage = factor_columns(as_view(projected), Matrix::zeros(count), team);
  const auto basis = as_eigen(stage.basis), coef = as_eigen(stage.solution);

  Dense map = Dense::Identity(columns + 1, columns + 1);
  Dense whitening = Dense::Identity(spanning, spanning);
  root.topLeftCorner(spanning, spanning).triangularView<Eigen::Upper>().solveInPlace(whitening);
  map.topLeftCorner(spanning, spanning) = whitening;
  map.block(0, columns, exogenous, 1) = -coef.topRows(exogenous);
  map.block(spanning, columns, instrumented, 1) = -coef.bottomRows(instrumented);
  Dense regressors(columns, count);
  regressors.topRows(spanning) = projected.leftCols(count) * basis;
  for (Index c = spanning; c < columns; ++c) {
    const double norm = std::max(root.block(spanning, c, instrumented, 1).norm(), 1e-150);
    const Dense explained = root.block(0, c, spanning, 1);
    map.block(0, c, spanning, 1) = -(whitening * explained);
    map.col(c) /= norm;
    regressors.row(c) = norm * basis.row(exogenous + c - spanning);
  }
  full.regressors = to_matrix(regressors);
  full.residual_moment = to_matrix(projected.rightCols(1) - projected.leftCols(count) * coef);
  full.coordinates = {std::move(stage.basis), std::move(stage.coordinates)};
  return to_matrix(map);
}

}  // namespace

void Coordinates::from_working(const double* working, double* user) const {
  apply_map(to_user, working, user);
}

void Coordinates::from_user(const double* user, double* working) const {
  apply_map(to_working, user, working);
}

Linearised::Linearised(const Estimated& estimated, const Team& team)
    : fit(estimated),
      family(*fit.model.family),
      effects(*fit.model.effects),
      spanning(fit.working.width() - fit.model.instrumented),
      instrumented(fit.model.instrumented),
      panel(effects.by_row(padded(width()))),
      weights(effects.by_row()),
      ends(ends_in_order(fit.dyads, effects, team)),
      index({ends.row(0), ends.row(1), fit.dyads.units}, rows(), team, effects.space) {
  const RowMultiplier to_panel(settle_coordinates(*this, team));
  if (fit.averages) averages.emplace(*fit.averages, fit.model, fit.eta, team);
  const bool is_bounded =
      family.open_side(family.lower_bound) || family.open_side(family.upper_bound);
  if (is_bounded) sides = effects.by_row<signed char>();
  if (is_grouped()) groups = effects.by_row<Code>();
  if (is_general() && is_grouped()) outcomes = effects.by_row(3);
  if (fit.dummies && !is_general() && !instrumented) cells = effects.by_row<Code>();
  const Rows &working = fit.working, &given = fit.model.rows;
  for_ranges(team, rows(), [&](Index begin, Index end) {
    load_rows(working, effects, begin, end, panel);
    // The instrumented columns' map is not triangular, so each run of rows is copied first.
    Matrix run = Matrix::unset(rows_in_cache(panel.cols), panel.cols);
    for (Index n = begin; n < end; n += run.rows) {
      const Index count = std::min(run.rows, end - n);
      std::copy_n(panel.row(n), count * panel.cols, run.data);
      to_panel(run.data, run.cols, count, panel.row(n), panel.cols);
    }
    for (Index n = begin; n < end; ++n) {
      const Index row = effects.order[n];
      weights[n] = working.weights.data ? working.weights[row] : 1;
      if (is_bounded) sides[n] = static_cast<signed char>(family.open_side(given.y[row]));
      if (cells.data) cells[n] = fit.dummies->cells[row];
      if (!outcomes.data) continue;
      outcomes(n, 0) = given.y[row];
      outcomes(n, 1) = given.weights.data ? given.weights[row] : 1;
      outcomes(n, 2) = fit.eta[row];
    }
  });
  for (Index group = 0; groups.data && group < effects.groups(); ++group) {
    std::fill(groups.data + effects.group_starts[group],
              groups.data + effects.group_starts[group + 1], static_cast<Code>(group));
  }
}

}  // namespace dyadreg
