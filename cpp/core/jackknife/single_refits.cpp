#include "core/jackknife/single_refits.hpp"

#include <cmath>
#include <limits>
#include <optional>

#include "core/base/paths.hpp"
#include "core/models/newton.hpp"

namespace dyadreg {
namespace {

// An error in the effects enters a coefficient only through its square.
constexpr Tolerance kLinearTolerance{1e-8, 0};

// The full fit, in the effects' order.
struct FullFit {
  FullFit(const Estimated& fit, const Team& team)
      : model(fit.model),
        dyads(fit.dyads),
        effects(*model.effects),
        y(in_order(model.rows.y, effects, team)),
        weights(in_order(model.rows.weights, effects, team, 1)),
        eta(in_order(fit.eta, effects, team)),
        residuals(effects.by_row()),
        projection(model, effects, team, true) {
    Matrix working = Matrix::copy_of(weights, effects.space);
    if (model.family->linear) {
      for (Index n = 0; n < y.rows; ++n) residuals[n] = y[n] - eta[n];
    } else {
      model.family->working_values(y.rows, y.data, weights.data, eta.data, working.data,
                                   residuals.data);
    }
    const WeightRange range(working.data, y.rows);
    if (range.most > 1e3 * range.least) {
      projection.rebuild(in_order({}, effects, team, 1).data);
      const double lost = projection.regress(working.data, residuals.data, kLinearTolerance);
      conditioning = projection.conditioning(working.data, lost, true);
    }
    projection.absorber().set_stiff(conditioning == Conditioning::kStiff);
    projection.rebuild(working.data);
    if (fit.averages) averages.emplace(*fit.averages, model, fit.eta, team);
  }

  const Model& model;
  const Dyads& dyads;
  const Effects& effects;
  Matrix y, weights, eta, residuals;
  Projection projection;
  Conditioning conditioning = Conditioning::kSound;
  std::optional<SortedAverages> averages;
};

class Refitter {
 public:
  Refitter(const FullFit& full, const Team& team)
      : full_(full),
        team_(team),
        weights_(full.effects.by_row()),
        projection_(full.model, full.effects, team, false),
        blur_(Matrix::zeros(full.model.rows.width())) {}

  bool refit(Code unit, View<double> shift) {
    for (Index n = 0; n < weights_.rows; ++n) {
      weights_[n] = full_.dyads.touches(full_.effects.order[n], unit) ? 0 : full_.weights[n];
    }
    projection_.absorber().set_stiff(false);
    projection_.copy_from(full_.projection);
    try {
      return full_.model.family->linear ? refit_linear(shift) : refit_likelihood(unit, shift);
    } catch (const NotConverged&) {
      return false;
    }
  }

  // For each term, the most among this one's refits.
  const Matrix& blur() const { return blur_; }

 private:
  static void report(MatrixView change, const std::vector<char>& unidentified, View<double> shift) {
    for (Index k = 0; k < change.size(); ++k) {
      shift[k] = unidentified[k] ? std::numeric_limits<double>::quiet_NaN() : change[k];
    }
  }

  // Regressing the full fit's residuals gives the change in the coefficients.
  bool refit_linear(View<double> shift) {
    const double* response = full_.residuals.data;
    const bool sound = full_.conditioning == Conditioning::kSound;
    if (!sound || projection_.regress(weights_.data, response, kLinearTolerance) > kSuspectLoss) {
      Absorber& absorber = projection_.absorber();
      absorber.set_weights(weights_.data);
      absorber.set_stiff(full_.conditioning == Conditioning::kStiff || absorber.is_stiff());
      projection_.rebuild(weights_.data);
      if (std::isinf(projection_.regress(weights_.data, response, {1e-13, 0}))) return false;
    }
    const ColumnFactor stage = projection_.second_stage();
    report(stage.solution, stage.unidentified, shift);
    for (Index k = 0; k < stage.blur.size(); ++k) {
      if (!stage.unidentified[k]) blur_[k] = std::max(blur_[k], stage.blur[k]);
    }
    return true;
  }

  bool refit_likelihood(Code unit, View<double> shift) {
    Newton newton(full_.y.data, weights_, projection_, team_);
    if (newton.refit(full_.eta, full_.conditioning) != Newton::Outcome::kConverged) return false;
    report(newton.coef(),
           full_.model.instrumented ? projection_.second_stage().unidentified
                                    : projection_.columns().unidentified,
           shift);
    if (!full_.averages) return true;
    const auto standing = [&](Index n) {
      return weights_[n] > 0                                     ? Standing::kFitted
             : full_.dyads.touches(full_.effects.order[n], unit) ? Standing::kDeleted
                                                                 : Standing::kSeparated;
    };
    full_.averages->write_changes(newton.eta().data, standing, shift.data);
    return true;
  }

  const FullFit& full_;
  Team team_;
  Matrix weights_;
  Projection projection_;
  Matrix blur_;
};

}  // namespace

std::vector<Index> refit_singly(const Estimated& fit, const std::vector<Code>& units,
                                View<double> shifts, View<double> blur, const Team& team) {
  note_path(Path::kSingleRefits);
  const FullFit full(fit, team);
  const Index count = static_cast<Index>(units.size());
  std::vector<std::optional<Refitter>> refitters(team.threads);
  std::vector<char> converged(count);
  team.monitor.plan(count);
  team.for_each(count, [&](Index at, int worker) {
    if (!refitters[worker]) refitters[worker].emplace(full, team.alone());
    const View<double> shift{shifts.row(units[at]), shifts.cols};
    converged[at] = refitters[worker]->refit(units[at], shift);
    team.monitor.finish_step();
  });
  for (const std::optional<Refitter>& refitter : refitters) {
    for (Index k = 0; refitter && k < blur.size(); ++k)
      blur[k] = std::max(blur[k], refitter->blur()[k]);
  }
  std::vector<Index> failed;
  for (Index at = 0; at < count; ++at) {
    if (!converged[at]) failed.push_back(units[at]);
  }
  return failed;
}

}  // namespace dyadreg
