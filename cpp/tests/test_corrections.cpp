// The pairs' deletions, against real refits; and the rows of the bias corrections.
#include <map>

#include "core/jackknife/pair_deletions.hpp"
#include "core/models/bias.hpp"
#include "core/sums/root.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

// With at most one set of effects, the local formula is exact.
void check_pair_deletions(Index count, Index width, Index units, Code levels, const Team& team) {
  Sample sample(count, width, units, Variant::kWeightedColumns);
  std::vector<Code> codes(count);
  Columns columns(levels, Vector(count));
  for (Index n = 0; levels && n < count; ++n)
    columns[codes[n] = sample.random.below(levels)][n] = 1;
  for (Index k = 0; k < width; ++k) {
    sample.x[k] = regress(columns, sample.x[k], sample.weights).residuals;
    std::copy(sample.x[k].begin(), sample.x[k].end(), &sample.storage[k * count]);
  }
  const Vector rest = regress(columns, sample.y, sample.weights).residuals;
  std::copy(rest.begin(), rest.end(), sample.y.begin());
  columns.insert(columns.end(), sample.x.begin(), sample.x.end());

  const Vector gram = cross(sample.x, sample.x, sample.weights);
  const NaiveFit full = regress(sample.x, sample.y, sample.weights);
  std::map<std::pair<Code, Code>, std::vector<Index>> pairs;
  for (Index n = 0; n < count; ++n) {
    if (sample.first[n] != sample.second[n])
      pairs[std::minmax(sample.first[n], sample.second[n])].push_back(n);
  }
  Vector deleted, midpoints;
  for (const auto& pair : pairs) {
    Vector weights = sample.weights;
    for (const Index n : pair.second) weights[n] = 0;
    const Vector coef = regress(columns, sample.y, weights).coef;
    for (Index r = 0; r < width; ++r) {
      double shift = 0, influence = 0;
      for (Index c = 0; c < width; ++c)
        shift += gram[r * width + c] * (coef[levels + c] - full.coef[c]);
      for (const Index n : pair.second)
        influence -= sample.weights[n] * sample.x[r][n] * full.residuals[n];
      deleted.push_back(shift);
      midpoints.push_back((shift + influence) / 2);
    }
  }
  std::vector<EffectSet> sets;
  if (levels) sets.push_back({codes.data(), nullptr, levels});
  const PairDeletions found = delete_pairs(sample.rows, sample.dyads, view(full.coef),
                                           {gram.data(), width, width}, sets, {}, team);
  const Index size = static_cast<Index>(pairs.size());
  EXPECT(close(found.deleted, view(outer_total({deleted.data(), size, width})), 1e-8));
  EXPECT(close(found.midpoint, view(outer_total({midpoints.data(), size, width})), 1e-8));
  if (levels) return;
  const CondensedPairs condensed = condense_pairs(sample.rows, sample.dyads, view(full.coef), team);
  Rows rows;
  rows.count = condensed.rows.rows;
  for (Index k = 0; k < width; ++k) rows.x.push_back({condensed.rows.data + k, width + 1});
  rows.y = {condensed.rows.data + width, width + 1};
  const PairDeletions again =
      delete_pairs(rows, {condensed.ends.row(0), condensed.ends.row(1), units},
                   Matrix::zeros(width), {gram.data(), width, width}, {}, {}, team);
  EXPECT(rows.count <= size * width && close(again.deleted, found.deleted, 1e-8));
}

// Three units, whose ordered pairs each have four periods, listed from the last to the first.
void check_histories(const Team& team) {
  std::vector<Code> first, second, periods;
  for (Code n = 0; n < 36; ++n) {
    first.push_back(n % 3);
    second.push_back(n / 3 % 3);
    periods.push_back(3 - n / 9);
  }
  const Histories found =
      pair_histories({first.data(), second.data(), 3}, 36, periods.data(), nullptr, team, {});
  for (Index n = 0; n < 36; ++n) {
    EXPECT(found.earlier[n] == (n < 27 ? n + 9 : -1) && found.lengths[n] == 4);
  }
}

void check_logit_bias() {
  Sample sample(101, 1, 7, Variant::kRowMajor);
  Vector weights, totals(7), response;
  for (Index n = 0; n < 101; ++n) {
    totals[sample.first[n]] += weights.emplace_back(1 / (2 + 2 * std::cosh(sample.y[n])));
  }
  for (Index n = 0; n < 101; ++n)
    response.push_back(std::tanh(sample.y[n] / 2) / 2 / totals[sample.first[n]]);
  const double zero = 0;
  const BiasRegression found = effects_bias({family_named("logit"),
                                             {&zero, 0},
                                             {},
                                             view(sample.y),
                                             {{sample.first.data(), nullptr, 7}},
                                             {1},
                                             true},
                                            {});
  EXPECT(close(found.weights, view(weights)) && close(found.response, view(response), 1e-6));
}

// The bias vanishes with the residuals, and does not change with the outcome's unit.
void check_three_way_bias(const Team& team) {
  constexpr Code kUnits = 5, kPeriods = 3;
  Random random;
  std::vector<Code> first, second, sending, receiving;
  for (Code n = 0; n < kUnits * kUnits * kPeriods; ++n) {
    if (n % 11 == 0) continue;
    sending.push_back(first.emplace_back(n / kPeriods / kUnits) * kPeriods + n % kPeriods);
    receiving.push_back(second.emplace_back(n / kPeriods % kUnits) * kPeriods + n % kPeriods);
  }
  const Index count = static_cast<Index>(first.size());
  const Vector index = random.centred(count), noise = random.centred(count);
  const auto response = [&](double unit, double spread) {
    Vector y, eta;
    for (Index n = 0; n < count; ++n) {
      eta.push_back(index[n] + std::log(unit));
      y.push_back(std::exp(eta[n]) * (1 + spread * noise[n]));
    }
    const std::vector<EffectSet> sets{{sending.data(), nullptr, kUnits * kPeriods},
                                      {receiving.data(), nullptr, kUnits * kPeriods}};
    const Dyads dyads{first.data(), second.data(), kUnits};
    return three_way_bias({y.data(), 1}, view(eta), dyads, sets, team).response;
  };
  const Matrix expected = response(1, 1);
  EXPECT(*std::max_element(expected.begin(), expected.end()) > 0);
  EXPECT(close(response(1000, 1), expected, 1e-8));
  for (const double value : response(1, 0)) EXPECT(std::abs(value) < 1e-12);
}

}  // namespace

void test_corrections(const Team& team) {
  for (const Code levels : {0, 3}) {
    check_pair_deletions(301, 3, 40, levels, team);
    check_pair_deletions(101, 13, 11, levels, team);
    check_pair_deletions(1201, 5, 3, levels, team);
  }
  check_histories(team);
  check_logit_bias();
  check_three_way_bias(team);
}

}  // namespace dyadreg::test
