#include "core/models/model.hpp"

#include "core/base/lanes.hpp"
#include "core/models/newton.hpp"
#include "core/models/spanning_forest.hpp"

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

std::vector<Matrix> recover_effects(const Model& model, const std::vector<MatrixView>& added,
                                    const Team& team) {
  std::vector<Matrix> values = effects_by_forest(model, added, team);
  if (!values.empty()) return values;
  const Index width = model.rows.width();
  const Effects& effects = *model.effects;
  // The columns are in the span, so any weights will do, and equal ones converge fastest.
  const Matrix weights = in_order({}, effects, team, 1);
  Absorber absorber(effects, team, true);
  absorber.keep_slopes();
  absorber.set_weights(weights.data);
  for (const EffectSet& set : effects.sets) values.push_back(Matrix::unset(set.levels, width));
  Matrix panel = effects.by_row(kLanes), table = Matrix::zeros(effects.levels, kLanes);

  for (Index left = 0; left < width; left += kLanes) {
    const Index count = std::min(kLanes, width - left);
    // The groups' own part passes through the solve unchanged, so it is added afterwards.
    for (Index s = 0; s < static_cast<Index>(added.size()); ++s) {
      for (Index l = 0; s != effects.grouped_set && l < added[s].rows; ++l)
        std::copy_n(added[s].row(l) + left, count, table.row(effects.first_level[s] + l));
    }
    Rows some = model.rows;
    some.x.assign(model.rows.x.begin() + left, model.rows.x.begin() + left + count);
    for_ranges(team, panel.rows, [&](Index begin, Index end) {
      load_rows(some, effects, begin, end, panel);
      for (Index n = begin; !added.empty() && n < end; ++n) {
        for (Index s = 0; s < effects.slots.cols; ++s) {
          const double value = effects.has_slopes() ? effects.slot_values(n, s) : 1;
          add_scaled(panel.row(n), table.row(effects.slots(n, s)), value, kLanes);
        }
      }
    });
    absorber.partial_out(panel, count, {1e-12, 0});

    for (Index s = 0; s < static_cast<Index>(effects.sets.size()); ++s) {
      const bool grouped = s == effects.grouped_set;
      const MatrixView source = grouped ? absorber.group_effects() : absorber.level_effects();
      for (Index l = 0; l < values[s].rows; ++l) {
        double* out = values[s].row(l) + left;
        std::copy_n(source.row(effects.first_level[s] + l), count, out);
        const bool has_rows = grouped && effects.group_starts[l] < effects.group_starts[l + 1];
        for (Index k = 0; has_rows && !added.empty() && k < count; ++k)
          out[k] += added[s](l, left + k);
      }
    }
  }
  return values;
}

LikelihoodFit fit_likelihood(const Model& model, Column offset, const Team& team, bool counts_steps,
                             bool is_near) {
  const Effects& effects = *model.effects;
  const Matrix y = in_order(model.rows.y, effects, team);
  Matrix weights = in_order(model.rows.weights, effects, team, 1);
  Projection projection(model, effects, team, true);
  Newton newton(y.data, weights, projection, team);
  const Newton::Outcome outcome = newton.fit(offset, counts_steps, is_near);

  LikelihoodFit fit;
  fit.separated = effects.by_row<bool>();
  std::fill(fit.separated.begin(), fit.separated.end(), false);
  for (Index n = 0; n < y.rows; ++n) {
    if (weights[n] == 0) fit.separated[effects.order[n]] = true;
  }
  fit.converged = outcome == Newton::Outcome::kConverged;
  fit.stiff = newton.was_careful();
  if (!fit.converged) return fit;
  fit.coef = Matrix::copy_of(newton.coef());
  fit.collinear = projection.columns().collinear;
  fit.eta = effects.by_row();
  for_ranges(team, y.rows, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) fit.eta[effects.order[n]] = newton.eta()[n];
  });
  return fit;
}

}  // namespace dyadreg
