#include "core/models/model.hpp"

#include "core/base/lanes.hpp"
#include "core/base/random.hpp"
#include "core/models/newton.hpp"
#include "core/models/spanning_forest.hpp"

namespace dyadreg {

namespace {

double random_effect(Index level) { return 2 * uniform_at(level) - 1; }

// Less what a solve finds for their sums, random effects add up to zero in every row.
std::vector<Matrix> by_set(MatrixView by_node, const Effects& effects, Index width,
                           bool with_null) {
  std::vector<Matrix> sets;
  for (Index s = 0; s < static_cast<Index>(effects.sets.size()); ++s) {
    const bool is_grouped = s == effects.grouped_set;
    const Index first = is_grouped ? effects.levels : effects.first_level[s];
    const View<double> own = sets.emplace_back(Matrix::unset(effects.sets[s].levels, width));
    for (Index l = 0; l < own.rows; ++l) {
      std::copy_n(by_node.row(first + l), width, own.row(l));
      double& last = own(l, width - 1);
      if (with_null) last = (is_grouped ? 0 : random_effect(first + l)) - last;
    }
  }
  return sets;
}

}  // namespace

Matrix partial_out(const Model& model, std::optional<bool> stiff, const Team& team,
                   RemovedEffects* removed) {
  const Effects& effects = *model.effects;
  Matrix panel;
  {  // these are freed before the result is made
    const Matrix weights = in_order(model.rows.weights, effects, team, 1);
    Absorber absorber(effects, team, true);
    absorber.set_weights(weights.data);
    if (!stiff) stiff = absorber.is_stiff();
    absorber.set_stiff(*stiff);
    if (*stiff || effects.has_slopes()) removed = nullptr;
    const bool with_null = removed && removed->with_null;
    const Index columns = model.rows.width() + 1 + with_null;
    panel = load_panel(model, effects, team, with_null);
    for_ranges(team, with_null ? panel.rows : 0, [&](Index begin, Index end) {
      for (Index n = begin; n < end; ++n) {
        for (Index s = 0; s < effects.slots.cols; ++s)
          panel(n, columns - 1) += random_effect(effects.slots(n, s));
      }
    });
    const Matrix by_node = Matrix::zeros(removed ? effects.nodes() : 0, panel.cols);
    absorber.record_in(by_node);
    absorber.partial_out_fully(panel, columns, with_null);
    if (removed) removed->by_set = by_set(by_node, effects, columns, with_null);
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
