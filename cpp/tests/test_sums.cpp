// Grams, both schedules for the scores, and both routes of the leave-one-unit solve.
#include <array>
#include <map>

#include "core/sums/by_unit.hpp"
#include "core/sums/gram.hpp"
#include "core/sums/leave_out.hpp"
#include "core/sums/outer_sum.hpp"
#include "core/sums/pair_table.hpp"
#include "core/sums/unit_grams.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

struct NaiveScores {
  explicit NaiveScores(const Sample& sample) {
    const Index width = sample.rows.width(), count = sample.rows.count, units = sample.dyads.units;
    const Vector residuals = sample.residuals();
    std::map<std::pair<Code, Code>, std::array<std::int64_t, 2>> seen;
    Matrix distinct = Matrix::zeros(units * units, width),
           ordered = Matrix::zeros(units * units, width);
    Matrix selves = Matrix::zeros(units, width);
    rows = Matrix::zeros(count, width);
    for (Matrix* sums : {&by_unit, &by_first, &by_second}) *sums = Matrix::zeros(units, width);
    degrees.resize(units * kEnds);
    for (Index n = 0; n < count; ++n) {
      const Code i = sample.first[n], j = sample.second[n], low = std::min(i, j),
                 high = std::max(i, j);
      ++seen[{low, high}][i > j];
      ++degrees[i * kEnds + (i == j ? kBoth : kFirst)];
      degrees[j * kEnds + kSecond] += i != j;
      for (Index k = 0; k < width; ++k) {
        const double score = rows(n, k) = sample.weights[n] * residuals[n] * sample.x[k][n];
        (i == j ? selves(i, k) : distinct(low * units + high, k)) += score;
        ordered(i * units + j, k) += score;
        by_first(i, k) += score;
        by_second(j, k) += score;
        by_unit(i, k) += score;
        if (i != j) by_unit(j, k) += score;
      }
    }
    for (const auto& [pair, ways] : seen) {
      const std::int64_t size = ways[0] + ways[1];
      ++counts.pairs;
      counts.both_directions += ways[0] && ways[1];
      counts.max_multiplicity = std::max(counts.max_multiplicity, size);
      counts.squares += size * size;
      counts.self_pairs += pair.first == pair.second;
      counts.self_squares += pair.first == pair.second ? size * size : 0;
    }
    pair_meat = outer_total(distinct);
    self_meat = outer_total(selves);
    ordered_meat = outer_total(ordered);
    gradient = cross(sample.x, {residuals}, sample.weights);
    squares = inner(residuals, residuals, sample.weights);
  }

  void check(const PairTotals& totals, bool directed) const {
    EXPECT(close(totals.pair_meat, view(pair_meat)) && close(totals.self_meat, view(self_meat)));
    EXPECT(close(totals.ordered_meat, view(directed ? ordered_meat : Vector(pair_meat.size()))));
    EXPECT(close(totals.gradient, view(gradient)) && equal(totals.degrees, degrees));
    EXPECT(std::memcmp(&totals.counts, &counts, sizeof counts) == 0);
  }

  Matrix rows, by_unit, by_first, by_second;
  Vector pair_meat, self_meat, ordered_meat, gradient;
  std::vector<std::int64_t> degrees;
  PairCounts counts;
  double squares;
};

void check_pair_tables(const Sample& sample, const NaiveScores& naive, const Team& team) {
  const Index units = sample.dyads.units, width = sample.rows.width();
  for (int options = 0; options < 4; ++options) {
    const bool directed = options & 1, dense = options & 2;
    PairTable table(units, width, directed, dense), receiver(units, width, directed, !dense);
    table.add_rows(sample.rows, sample.dyads, view(sample.coef), team);
    const PairRecords records = table.records();
    receiver.add_records(records.counts, records.sums);
    EXPECT(close(view({table.residual_squares()}), view({naive.squares})));
    Vector unit_sums;
    for (Index unit = 0; unit < units; ++unit) {
      for (const Matrix* part : {&naive.by_unit, &naive.by_first, &naive.by_second}) {
        unit_sums.insert(unit_sums.end(), part->row(unit), part->row(unit + 1));
        if (!directed) break;
      }
    }
    for (const TableTotals& totals :
         {table.totals(team), receiver.totals(team),
          PairTable::sum_all(sample.rows, sample.dyads, view(sample.coef), directed, team)}) {
      naive.check(totals.pairs, directed);
      EXPECT(close(totals.unit_sums, view(unit_sums)));
    }
  }
}

void check_sums(const Sample& sample, const Team& team) {
  const Index units = sample.dyads.units, width = sample.rows.width();
  const Vector gram = cross(sample.x, sample.x, sample.weights);
  Matrix table = unit_gram_table(units, width), last = unit_gram_table(1, width);
  EXPECT(table.cols == unit_gram_size(width));
  add_unit_grams(sample.rows, sample.dyads, 0, table, team);
  add_unit_grams(sample.rows, sample.dyads, units - 1, last, team);
  for (const auto& sums :
       {normal_equations(sample.rows, team), normal_equations_of_table(table, width)}) {
    EXPECT(close(sums.gram, view(gram)));
    EXPECT(close(sums.moment, view(cross(sample.x, {sample.y}, sample.weights))));
  }
  Vector own = sample.weights_without(static_cast<Code>(units - 1));
  for (Index n = 0; n < sample.rows.count; ++n) own[n] = sample.weights[n] - own[n];
  for (const double* packed : {table.row(units - 1), last.row(0)}) {
    EXPECT(close(unpack(packed, width), view(cross(sample.x, sample.x, own))));
  }

  const NaiveScores naive(sample);
  EXPECT(close(row_meat(sample.rows, view(sample.coef), team), view(outer_total(naive.rows))));
  check_pair_tables(sample, naive, team);
  for (bool directed : {false, true}) {
    const UnitPass pass =
        visit_units(sample.rows, sample.dyads, view(sample.coef), {}, directed, 0, team);
    naive.check(pass.pairs, directed);
    EXPECT(close(view({pass.pairs.residual_squares}), view({naive.squares})));
    EXPECT(close(pass.unit_meat, view(outer_total(naive.by_unit))));
    if (!directed) continue;
    EXPECT(close(pass.first_meat, view(outer_total(naive.by_first))));
    EXPECT(close(pass.second_meat, view(outer_total(naive.by_second))));
  }
}

// With `lone_unit`, the first column is zero away from that unit, which must then be fragile.
void check_solves(Sample& sample, std::vector<Index> lone_unit, const Team& team) {
  const Index units = sample.dyads.units, width = sample.rows.width();
  for (Index n = 0; !lone_unit.empty() && n < sample.rows.count; ++n) {
    if (!sample.dyads.touches(n, static_cast<Code>(lone_unit[0])))
      sample.x[0][n] = sample.storage[n] = 0;
  }
  sample.coef = regress(sample.x, sample.y, sample.weights).coef;
  Columns refits;
  for (Code unit = 0; unit < units; ++unit) {
    refits.push_back(regress(sample.x, sample.residuals(), sample.weights_without(unit)).coef);
  }
  const auto check = [&](const LeaveOneOut& solved) {
    EXPECT(solved.fragile == lone_unit);
    for (Index unit = 0; unit < units; ++unit) {
      if (!lone_unit.empty() && unit == lone_unit[0]) continue;
      EXPECT(close({solved.shifts.row(unit), width}, view(refits[unit]), 1e-8));
    }
  };
  const Matrix gram = normal_equations(sample.rows, team).gram;
  Matrix table = unit_gram_table(units, width);
  add_unit_grams(sample.rows, sample.dyads, 0, table, team);
  check(solve_units(gram, table, NaiveScores(sample).by_unit, team));
  for (Index limit : {downdate_limit(width), 2 * sample.rows.count / units, sample.rows.count}) {
    check(visit_units(sample.rows, sample.dyads, view(sample.coef), gram, false, limit, team)
              .leave_one_out);
  }
}

void check_centred_gram(Index count, Index width, const Team& team) {
  Vector values = Random().centred(count * width), centred = values, mean(width);
  for (Index n = 0; n < count * width; ++n)
    mean[n % width] += values[n] / static_cast<double>(count);
  for (Index n = 0; n < count * width; ++n) centred[n] -= mean[n % width];
  EXPECT(close(centred_gram({values.data(), count, width}, team),
               view(outer_total({centred.data(), count, width}))));
  values[0] = NAN;
  const Matrix spoilt = centred_gram({values.data(), count, width}, team);
  EXPECT(std::count_if(spoilt.begin(), spoilt.end(), [](double v) { return std::isnan(v); }) ==
         2 * width - 1);
}

}  // namespace

void test_sums(const Team& team) {
  for (Variant variant : kVariants) {
    for (Index width : {1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 25, 33}) {
      for (Index count : {1, 31, 129}) check_sums(Sample(count, width, 7, variant), team);
      Sample sample(331, width, 19, variant);
      check_solves(sample, {}, team);
      if (variant == Variant::kWeightedColumns && width > 1) check_solves(sample, {11}, team);
    }
    check_sums(Sample(26003, 3, 5, variant), team);
  }
  check_sums(Sample(26003, 2, 211, Variant::kWeightedColumns), team);
  check_sums(Sample(700, 50, 11, Variant{}), team);    // wide rows, sorted by pair
  check_sums(Sample(2000, 16, 300, Variant{}), team);  // pairs in slices
  for (Index width : {1, 7, 9}) {
    for (Index count : {3, 9001}) check_centred_gram(count, width, team);
  }
}

}  // namespace dyadreg::test
