#include "core/models/model.hpp"

#include "core/base/lanes.hpp"
#include "core/models/newton.hpp"

namespace dyadreg {

Matrix partial_out(const Model& model, std::optional<bool> stiff, const Team& team) {
  const Index width = model.rows.width();
  const Effects& effects = *model.effects;
  Matrix panel = load_panel(model, effects, team);
  {  // these are freed before the result is made
    const Matrix weights = in_order(model.rows.weights, effects, team, 1);
    Absorber absorber(effects, team, true);
    absorber.set_weights(weights.data);
    absorber.set_stiff(stiff ? *stiff : absorber.is_stiff());
    absorber.partial_out_fully(panel, width + 1);
  }

  if (std::is_sorted(effects.order.begin(), effects.order.end())) return panel;
  Matrix result = effects.by_row(panel.cols);
  for_ranges(team, panel.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) {
      set_scaled(result.row(effects.order[n]), panel.row(n), 1, panel.cols);
    }
  });
  return result;
}

std::vector<Matrix> recover_effects(const Model& model, const Team& team) {
  const Index width = model.rows.width();
  const Effects& effects = *model.effects;
  // The columns are in the span, so any weights will do, and equal ones converge fastest.
  const Matrix weights = in_order({}, effects, team, 1);
  Matrix panel = load_panel(model, effects, team);
  Absorber absorber(effects, team, true);
  absorber.keep_slopes();
  absorber.set_weights(weights.data);
  absorber.partial_out(panel, width, {1e-14, 0});

  std::vector<Matrix> values;
  for (Index s = 0; s < static_cast<Index>(effects.sets.size()); ++s) {
    const bool grouped = s == effects.grouped_set;
    const MatrixView source = grouped ? absorber.group_effects() : absorber.level_effects();
    Matrix& out = values.emplace_back(Matrix::unset(effects.sets[s].levels, width));
    for (Index l = 0; l < out.rows; ++l) {
      std::copy_n(source.row(effects.first_level[s] + l), width, out.row(l));
    }
  }
  return values;
}

LikelihoodFit fit_likelihood(const Model& model, Column offset, const Team& team,
                             bool counts_steps) {
  const Effects& effects = *model.effects;
  const Matrix y = in_order(model.rows.y, effects, team);
  Matrix weights = in_order(model.rows.weights, effects, team, 1);
  Projection projection(model, effects, team, true);
  Newton newton(y.data, weights, projection, team);
  const Newton::Outcome outcome = newton.fit(offset, counts_steps);

  LikelihoodFit fit;
  fit.separated = effects.by_row<bool>();
  for (Index n = 0; n < y.rows; ++n) fit.separated[effects.order[n]] = weights[n] == 0;
  fit.converged = outcome == Newton::Outcome::kConverged;
  fit.stiff = newton.was_careful();
  if (!fit.converged) return fit;
  fit.coef = Matrix::copy_of(newton.coef());
  fit.collinear = projection.columns().collinear;
  fit.eta = effects.by_row();
  for (Index n = 0; n < y.rows; ++n) fit.eta[effects.order[n]] = newton.eta()[n];
  return fit;
}

}  // namespace dyadreg
