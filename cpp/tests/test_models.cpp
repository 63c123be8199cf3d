// Fixed effects, instruments and likelihoods, against regressions on explicit dummy columns.
#include "core/jackknife/jackknife.hpp"
#include "core/models/level_factor.hpp"
#include "core/sums/gram.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

// A sample with effects, one letter for each set: i and j for the ends, t for a third grouping, and
// u for α_i + α_j; and s for a slope for each first end.
struct Design : Sample {
  Design(Index count, Index width, Index units, const std::string& sets, const Space& space = {})
      : Sample(count, width, units, Variant::kWeightedColumns), periods(count) {
    current_case += ", effects '" + sets + "'";
    for (Code& period : periods) period = random.below(3);
    model.rows = rows;
    std::vector<EffectSet> listed;
    for (char set : sets) {
      const Code* codes = set == 't' ? periods.data() : set == 'j' ? second.data() : first.data();
      listed.push_back({codes, set == 'u' ? second.data() : nullptr, set == 't' ? 3 : units});
      if (set == 's') listed.back().values = (trend = random.centred(count)).data();
      for (Code level = 0; level < listed.back().levels; ++level) {
        Vector& dummy = dummies.emplace_back(count);
        for (Index n = 0; n < count; ++n)
          dummy[n] =
              (codes[n] == level) * listed.back().value(n) + (set == 'u' && second[n] == level);
      }
    }
    Monitor monitor;
    model.effects = std::make_shared<Effects>(listed, count, Team{monitor, 2}, space);
  }

  Columns with_dummies(const Columns& columns) const {
    Columns all = dummies;
    all.insert(all.end(), columns.begin(), columns.end());
    return all;
  }

  std::vector<Code> periods;
  Vector trend;
  Columns dummies;
  Model model;
};

bool is_poisson(const Family& family) { return family.name == std::string("poisson"); }

struct Solved {
  Vector coef, eta;
};

Vector slopes(const Design& design, const Vector& coef) {
  return {coef.begin() + static_cast<Index>(design.dummies.size()), coef.end()};
}

// Two-stage least squares, where the last column is instrumented if any is.
Solved solve_linear(const Design& design, const Vector& weights) {
  Columns actual(design.x.begin(),
                 design.x.end() - design.model.instruments - design.model.instrumented);
  Columns second_stage = actual;
  if (design.model.instrumented) {
    const Vector noise = regress(design.with_dummies({design.x.begin(), design.x.end() - 1}),
                                 design.x.back(), weights)
                             .residuals;
    actual.push_back(design.x.back());
    second_stage.push_back(design.x.back());
    for (Index n = 0; n < design.rows.count; ++n) second_stage.back()[n] -= noise[n];
  }
  const Vector coef = regress(design.with_dummies(second_stage), design.y, weights).coef;
  actual = design.with_dummies(actual);
  Vector eta(design.rows.count);
  for (std::size_t k = 0; k < coef.size(); ++k) {
    for (Index n = 0; n < design.rows.count; ++n) eta[n] += coef[k] * actual[k][n];
  }
  return {slopes(design, coef), eta};
}

Solved solve_likelihood(const Design& design, const Vector& prior, const Vector& offset) {
  const bool poisson = is_poisson(*design.model.family);
  Solved solved{{}, offset};
  Vector weights = prior, response = prior;
  for (double moved = 1; moved > 1e-7;) {
    for (Index n = 0; n < design.rows.count; ++n) {
      const double odds = std::exp(solved.eta[n]), mean = poisson ? odds : odds / (1 + odds);
      const double variance = poisson ? mean : mean * (1 - mean);
      weights[n] = prior[n] * variance;
      response[n] = prior[n] > 0 ? solved.eta[n] - offset[n] + (design.y[n] - mean) / variance : 0;
    }
    const NaiveFit fit = regress(design.with_dummies(design.x), response, weights);
    solved.coef = slopes(design, fit.coef);
    moved = 0;
    for (Index n = 0; n < design.rows.count; ++n) {
      if (prior[n] == 0) continue;
      const double eta = offset[n] + response[n] - fit.residuals[n];
      moved = std::max(moved, std::abs(eta - std::exchange(solved.eta[n], eta)));
    }
  }
  return solved;
}

Refits leave_out(const Design& design, const Vector& eta, JackknifeOptions options,
                 const Team& team, const Averages* averages = nullptr) {
  const Index count = design.rows.count, width = design.rows.width();
  Vector weights(count), response(count);
  design.model.family->working_values(count, design.y.data(), design.weights.data(), eta.data(),
                                      weights.data(), response.data());
  Model working = design.model;
  working.rows.weights = {weights.data(), 1};
  working.rows.y = {response.data(), 1};
  const Matrix rest = partial_out(working, false, team);
  for (Index k = 0; k < width; ++k) working.rows.x[k] = {rest.data + k, rest.cols};
  working.rows.y = {rest.data + width, rest.cols};
  return jackknife({design.model, working.rows, {eta.data(), 1}, design.dyads, false, averages},
                   options, team);
}

void check_refits(const Design& design, const std::function<Solved(const Vector&)>& solve,
                  const Team& team) {
  const Solved full = solve(design.weights);
  Vector shifts;
  for (Code unit = 0; unit < design.dyads.units; ++unit) {
    const Vector coef = solve(design.weights_without(unit)).coef;
    for (std::size_t k = 0; k < coef.size(); ++k) shifts.push_back(coef[k] - full.coef[k]);
  }
  // A shift may be off by ten times the tolerance.
  for (const bool closed_forms : {true, false}) {
    const Refits refits = leave_out(design, full.eta, {1e-7, closed_forms}, team);
    EXPECT(refits.failed.empty() && close(refits.shifts, view(shifts), 1e-6));
  }
}

void check_absorbing(const Design& design, const Team& team, bool stiff = false) {
  const Index count = design.rows.count, width = design.rows.width();
  const Matrix padded_rows = partial_out(design.model, stiff, team);
  Matrix partialled = Matrix::unset(count, width + 1);
  for (Index n = 0; n < count; ++n) std::copy_n(padded_rows.row(n), width + 1, partialled.row(n));
  Matrix expected = Matrix::unset(count, width + 1);
  NaiveFit fit;
  for (Index k = 0; k <= width; ++k) {
    fit = regress(design.dummies, k < width ? design.x[k] : design.y, design.weights);
    for (Index n = 0; n < count; ++n) expected(n, k) = fit.residuals[n];
  }
  EXPECT(close(partialled, expected, 1e-9));
  EXPECT(effect_rank(*design.model.effects, team) == fit.rank);

  Vector explained = design.y, rebuilt(count);
  for (Index n = 0; n < count; ++n) explained[n] -= fit.residuals[n];
  Model spanned = design.model;
  spanned.rows.x = {{explained.data(), 1}};
  auto dummy = design.dummies.begin();
  for (const Matrix& set : recover_effects(spanned, {}, team)) {
    for (double effect : set) {
      for (Index n = 0; n < count; ++n) rebuilt[n] += effect * (*dummy)[n];
      ++dummy;
    }
  }
  EXPECT(close(view(rebuilt), view(explained), 1e-9));
}

void check_linear(Design&& design, const Team& team) {
  const auto solve = [&](const Vector& weights) { return solve_linear(design, weights); };
  check_refits(design, solve, team);
  const Index width = design.rows.width(), count = design.rows.count;
  if (width < 3) return;
  for (Index n = 0; n < count; ++n) {
    design.storage[(width - 1) * count + n] = design.x.back()[n] += design.x[width - 2][n];
  }
  design.model.instruments = 2;
  design.model.instrumented = 1;
  check_refits(design, solve, team);
}

void check_likelihood(Design&& design, const Family& family, const Team& team) {
  design.model.family = &family;
  for (double& y : design.y) y = design.random.below(is_poisson(family) ? 4 : 2);
  const Vector offset = design.random.centred(design.rows.count);
  const auto solve = [&](const Vector& weights) {
    return solve_likelihood(design, weights, offset);
  };
  const LikelihoodFit fit = fit_likelihood(design.model, {offset.data(), 1}, team);
  const Solved full = solve(design.weights);
  EXPECT(fit.converged && close(fit.coef, view(full.coef), 1e-8) &&
         close(fit.eta, view(full.eta), 1e-8));
  check_refits(design, solve, team);
}

// A Poisson's fitted means add up to its outcomes, so the mean prediction is the mean outcome.
void check_averages(Design&& design, const Team& team) {
  design.model.family = &family_named("poisson");
  const Index count = design.rows.count, units = design.dyads.units;
  double weight = 0, mean = 0;
  for (Index n = 0; n < count; ++n) {
    mean += design.weights[n] * (design.y[n] = design.random.below(4));
    weight += design.weights[n];
  }
  mean /= weight;
  Vector changes(units);
  for (Code unit = 0; unit < units; ++unit) {
    const Vector left = design.weights_without(unit);
    for (Index n = 0; n < count; ++n) changes[unit] += left[n] * (design.y[n] - mean);
  }
  const double zero = 0, one = 1, reach = std::sqrt(weight * mean);
  const Vector gradients(design.rows.width()), influences(units);
  const Averages averages{{{0, 0, {{&zero, 0}, {}}, {{&one, 0}, {}}}},
                          {&mean, 1},
                          view(gradients),
                          view(influences),
                          {&reach, 1}};
  const Vector eta = solve_likelihood(design, design.weights, Vector(count)).eta;
  for (const bool closed_forms : {true, false}) {
    const Matrix shifts = leave_out(design, eta, {1e-7, closed_forms}, team, &averages).shifts;
    Vector found;
    for (Code unit = 0; unit < units; ++unit) found.push_back(shifts(unit, shifts.cols - 1));
    EXPECT(close(view(found), view(changes), 1e-5));
  }
}

void check_family(const Family& family) {
  const bool poisson = is_poisson(family);
  const Vector y{0, 1, 1}, prior{2, 0.5, 1}, eta{-3, 0.2, 4}, step{1, -2, 0.5};
  Vector weights(3), residuals(3);
  const Outcomes outcomes{family, y.data(), prior.data()};
  outcomes.working_values(eta.data(), 0, 3, weights.data(), residuals.data());
  double change = 0;
  for (Index n = 0; n < 3; ++n) {
    const double odds = std::exp(eta[n]), mean = poisson ? odds : odds / (1 + odds);
    const double variance = poisson ? mean : mean * (1 - mean), later = odds * std::exp(step[n]);
    EXPECT(close(view({weights[n], residuals[n]}),
                 view({prior[n] * variance, (y[n] - mean) / variance})));
    change +=
        prior[n] * ((poisson ? later - odds : std::log((1 + later) / (1 + odds))) - y[n] * step[n]);
  }
  const auto at = [&](double scale) { return outcomes.loss(eta.data(), step.data(), scale, 0, 3); };
  EXPECT(close(view({at(1) - at(0)}), view({change})));
}

// Every family's working values and constants must be those of its own loss.
void check_derivatives(const Family& family) {
  current_case = family.name;
  const double prior = 1.5, one = 1, h = 1e-4;
  for (double y : {0.0, 0.3, 0.8, 1.0, 2.5}) {
    for (double eta : {-7.0, -1.0, 0.3, 2.0, 7.0}) {
      if (!family.admits(y)) continue;
      const auto loss = [&](double move) { return family.loss(1, &y, &prior, &eta, &one, move); };
      const auto working = [&](double move) {
        const double index = eta + move;
        double weight, residual;
        family.working_values(1, &y, &prior, &index, &weight, &residual);
        return std::pair{weight, weight * residual};
      };
      const auto [weight, score] = working(0);
      EXPECT(close(view({(loss(-h) - loss(h)) / (2 * h)}), view({score}), 1e-6));
      if (family.bend < 0 && y == 0) continue;  // the loss is linear, and the weight is its floor
      EXPECT(
          close(view({(working(-h).second - working(h).second) / (2 * h)}), view({weight}), 1e-6));
      const double bend = (working(h).first - working(-h).first) / (2 * h * weight);
      EXPECT(family.bend == 0 || std::abs(bend - family.bend) < 1e-6);
      EXPECT(std::abs(bend) < 1e-6 + 1 / family.safe_step);
      for (int order = 0; order < 3; ++order) {
        const double around[] = {eta - h, eta + h};
        double values[2], slope;
        family.mean_derivatives(order, 2, around, values);
        family.mean_derivatives(order + 1, 1, &eta, &slope);
        EXPECT(std::abs((values[1] - values[0]) / (2 * h) - slope) < 1e-6 * (1 + std::abs(slope)));
      }
      EXPECT(family.open_side(y) * score >= 0);
    }
  }
}

// The outcome is zero for one first unit, which an effect or a regressor singles out.
void check_separation(const Family& family, bool by_regressor, const Team& team) {
  Design design(301, 2, 7, by_regressor ? "t" : "it");
  design.model.family = &family;
  std::vector<char> expected(301);
  for (Index n = 0; n < 301; ++n) {
    expected[n] = design.first[n] == 2;
    design.y[n] = expected[n] ? 0 : design.random.below(2);
    if (by_regressor) design.storage[n] = expected[n];
  }
  EXPECT(equal(fit_likelihood(design.model, {}, team).separated, expected));
}

void check_unidentified(const Team& team) {
  Design design(301, 2, 7, "t");
  for (Index n = 0; n < 301; ++n) design.storage[n] = design.x[0][n] = design.dyads.touches(n, 4);
  const Solved full = solve_linear(design, design.weights);
  const Matrix shifts = leave_out(design, full.eta, {}, team).shifts;
  for (Index n = 0; n < shifts.size(); ++n) EXPECT(std::isnan(shifts[n]) == (n == 4 * 2));
  const double shift = solve_linear(design, design.weights_without(4)).coef[1] - full.coef[1];
  EXPECT(close(view({shifts(4, 1)}), view({shift}), 1e-8));
}

// An exact factor must give back random effects from their normal equations, but for a constant.
void check_level_factors(const Team& team) {
  constexpr Index kLevels = 120, kRows = 700;
  Random random;
  std::vector<Code> groups, levels;
  Vector weights, effects, sums(kLevels + 30), totals(kLevels + 30), scales(kLevels);
  for (Index l = 0; l < kLevels; ++l) effects.push_back(random.below(100));
  for (Index n = 0; n < kRows; ++n) {
    groups.push_back(static_cast<Code>(n * (kLevels + 30) / kRows));
    levels.push_back(static_cast<Code>((n * kLevels / kRows + n % 3) % kLevels));
    weights.push_back(1 + random.below(5));
    sums[groups[n]] += weights[n] * effects[levels[n]];
    totals[groups[n]] += weights[n];
    scales[levels[n]] = 1;
  }
  const Effects sorted({{groups.data(), nullptr, kLevels + 30}, {levels.data(), nullptr, kLevels}},
                       kRows, team);
  for (const auto& factor : {envelope_factor(sorted, false, weights.data(), team),
                             sparse_factor(sorted, weights.data(), team)}) {
    Array<Pack> values = Array<Pack>::zeros(kLevels), scratch;
    for (Index n = 0; n < kRows; ++n) {
      values[levels[n]][0] +=
          weights[n] * (effects[levels[n]] - sums[groups[n]] / totals[groups[n]]);
    }
    factor->solve(values.data, scales.data(), scratch);
    Vector found;
    for (const Pack& value : values) found.push_back(value[0] - values[0][0] + effects[0]);
    EXPECT(close(view(found), view(effects), 1e-9));
  }
}

void check_sampling(const Team& team) {
  const Design design(3001, 2, 150, "ij");
  const Vector eta(design.rows.count);  // least squares takes its residuals from the working rows
  const Refits exact = leave_out(design, eta, {}, team),
               sampled = leave_out(design, eta, {0.01}, team);
  EXPECT(sampled.count < exact.count && sampled.error <= 0.01);
  EXPECT(close(centred_gram(sampled.shifts, team), centred_gram(exact.shifts, team), 0.02));
}

}  // namespace

void test_models(const Team& team) {
  check_level_factors(team);
  check_sampling(team);
  for (const std::string sets : {"", "i", "u", "ij", "ut", "ijt", "uit", "s", "ist"}) {
    for (Index width : {1, 3, 8}) {
      if (!sets.empty()) check_absorbing(Design(257, width, 7, sets), team);
      check_linear(Design(257, width, 7, sets), team);
    }
    // So few rows leave levels empty and the rest in several components.
    for (bool stiff : {false, true}) {
      if (!sets.empty()) check_absorbing(Design(41, 2, 23, sets), team, stiff);
    }
    check_likelihood(Design(257, 2, 6, sets), family_named("poisson"), team);
    check_likelihood(Design(257, 3, 6, sets), family_named("logit"), team);
  }
  for (const std::string sets : {"t", "ij", "is"}) check_averages(Design(601, 2, 40, sets), team);
  for (const std::string sets : {"", "ij", "ist"}) {
    const Space in_files{".", 0};
    check_linear(Design(257, 3, 7, sets, in_files), team);
    check_likelihood(Design(257, 2, 6, sets, in_files), family_named("logit"), team);
  }
  check_absorbing(Design(40009, 1, 4, "ij"), team);
  check_likelihood(Design(257, 9, 6, "t"), family_named("poisson"), team);
  for (const Family& family : {family_named("poisson"), family_named("logit")}) {
    check_family(family);
    for (bool by_regressor : {false, true}) check_separation(family, by_regressor, team);
  }
  for (const Family& family : families()) check_derivatives(family);
  check_unidentified(team);
}

}  // namespace dyadreg::test
