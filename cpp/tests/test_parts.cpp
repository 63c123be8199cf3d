// The passes over one part of the rows, against plain loops.
#include <limits>

#include "core/base/structure.hpp"
#include "core/models/part_sweeps.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

constexpr Index kPartRows = 301, kPartUnits = 11;

// Effects for both ends' units, and groups of so many rows.
struct GroupedSample : Sample {
  GroupedSample(Index width, Index size)
      : Sample(kPartRows, width, kPartUnits, Variant::kWeightedColumns) {
    for (Index n = 0; n < kPartRows; ++n) groups.push_back(static_cast<Code>(n / size));
    part = {kPartRows, {{first.data(), second.data(), kPartUnits}}, groups.data()};
  }

  // Σ of the values, for each row over its group.
  Vector in_groups(const Vector& values) const {
    Vector sums(groups.back() + 1), found;
    for (Index n = 0; n < kPartRows; ++n) sums[groups[n]] += values[n];
    for (const Code group : groups) found.push_back(sums[group]);
    return found;
  }

  std::vector<Code> groups;
  PartEffects part;
};

void check_part_sweep(Index width, Index size, const Team& team) {
  GroupedSample sample(width, size);
  const Vector table = sample.random.centred(kPartUnits * width);
  Matrix by_row = Matrix::zeros(kPartRows, width), by_level = Matrix::zeros(kPartUnits, width);
  for (Index k = 0; k < width; ++k) {
    Vector weighted;
    for (Index n = 0; n < kPartRows; ++n) {
      by_row(n, k) =
          sample.x[k][n] - table[sample.first[n] * width + k] - table[sample.second[n] * width + k];
      weighted.push_back(sample.weights[n] * by_row(n, k));
    }
    const Vector sums = sample.in_groups(weighted), totals = sample.in_groups(sample.weights);
    for (Index n = 0; n < kPartRows; ++n) {
      by_row(n, k) -= sums[n] / totals[n];
      for (const Code level : {sample.first[n], sample.second[n]})
        by_level(level, k) += sample.weights[n] * by_row(n, k);
    }
  }
  const MatrixView effects{table.data(), kPartUnits, width};
  const Rows& rows = sample.rows;
  EXPECT(close(sweep_part(sample.part, rows.x, rows.weights, effects, true, team), by_row));
  EXPECT(close(sweep_part(sample.part, rows.x, rows.weights, effects, false, team), by_level));
}

// In Poisson, a group's best effect makes its means add up to its outcomes.
void check_refit_sweep(Index size, const Team& team) {
  constexpr Index kRefits = 9, kSize = kPartUnits + 1;
  GroupedSample sample(1, size);
  for (double& outcome : sample.y) outcome = std::abs(outcome);
  const Vector eta = sample.random.centred(kPartRows);
  Vector points = sample.random.centred(kSize * kRefits);
  points[kRefits + 8] = std::numeric_limits<double>::quiet_NaN();
  std::vector<Code> units;
  Matrix expected = Matrix::zeros(kSize, kRefits);
  for (Code unit = 0; unit < kRefits; ++unit) {
    const auto change = [&](Index level) { return points[level * kRefits + unit]; };
    Vector outcomes, means;
    for (Index n = 0; n < kPartRows; ++n) {
      const double index = eta[n] + change(sample.first[n]) + change(sample.second[n]) +
                           change(kPartUnits) * sample.x[0][n];
      const bool is_kept = !sample.dyads.touches(n, unit) && !std::isnan(index);
      outcomes.push_back(is_kept ? sample.weights[n] * sample.y[n] : 0);
      means.push_back(is_kept ? sample.weights[n] * std::exp(index) : 0);
    }
    const Vector wanted = sample.in_groups(outcomes), given = sample.in_groups(means);
    for (Index n = 0; n < kPartRows; ++n) {
      const double score = means[n] > 0 ? outcomes[n] - means[n] * wanted[n] / given[n] : 0;
      for (const Code level : {sample.first[n], sample.second[n]}) expected(level, unit) += score;
      expected(kPartUnits, unit) += score * sample.x[0][n];
    }
    units.push_back(unit);
  }
  const PartRefits refits{family_named("poisson"), sample.rows,
                          {eta.data(), 1},         sample.dyads,
                          {units.data(), kRefits}, {points.data(), kSize, kRefits}};
  EXPECT(close(sweep_refits(sample.part, refits, RefitSum::kScore, team), expected));
}

// The first row of codes determines the second, and the third but for the very last row.
void check_witnesses() {
  Array<Code> codes = Array<Code>::unset(3, 100);
  for (Code n = 0; n < 100; ++n) {
    codes(0, n) = n % 4;
    codes(1, n) = n % 2;
    codes(2, n) = n < 99 ? n % 2 : 0;
  }
  const Array<bool> kept = witnesses(codes);
  for (Index n = 0; n < 100; ++n) EXPECT(kept[n] == (n < 4 || n == 99));
}

}  // namespace

void test_parts(const Team& team) {
  for (const Index size : {3, 200}) {
    for (const Index width : {1, 9}) check_part_sweep(width, size, team);
    check_refit_sweep(size, team);
  }
  check_witnesses();
}

}  // namespace dyadreg::test
