#include "core/jackknife/identification.hpp"

#include "core/base/factor.hpp"
#include "core/base/random.hpp"
#include "core/models/absorb.hpp"
#include "core/sums/root.hpp"

namespace dyadreg {
namespace {

// A copy of some rows of the panel, as a model of its own with only the levels that they have.
struct Part {
  Part(const Linearised& full, View<const Index> rows, const Team& team) {
    const Index count = rows.rows, width = full.width() - 1;
    const Space& space = full.effects.space;
    values = Matrix::unset(count, width + 2, space);
    for (Index at = 0; at < count; ++at) {
      std::copy_n(full.panel.row(rows[at]), width, values.row(at));
      values(at, width) = full.fit.model.rows.y[full.effects.order[rows[at]]];
      values(at, width + 1) = full.weights[rows[at]];
    }
    const auto column = [&](Index k) { return Column{values.data + k, values.cols}; };
    model.family = &full.family;
    model.rows = {count, {}, column(width), column(width + 1), {}};
    for (Index k = 0; k < width; ++k) model.rows.x.push_back(column(k));

    std::vector<EffectSet> sets;
    for (const EffectSet& set : full.effects.sets) {
      const View<Code> own =
          codes.emplace_back(Array<Code>::unset(set.second_codes ? 2 : 1, count, space));
      std::vector<Code> renumbered(set.levels, -1);
      Code used = 0;
      for (Index end = 0; end < own.rows; ++end) {
        for (Index at = 0; at < count; ++at) {
          Code& level =
              renumbered[(end ? set.second_codes : set.codes)[full.effects.order[rows[at]]]];
          own(end, at) = level = level < 0 ? used++ : level;
        }
      }
      const auto copy = [&](const double* given) -> const double* {
        if (!given) return nullptr;
        const View<double> part = slopes.emplace_back(Matrix::unset(count, 1, space));
        for (Index at = 0; at < count; ++at) part[at] = given[full.effects.order[rows[at]]];
        return part.data;
      };
      sets.push_back({own.row(0), set.second_codes ? own.row(1) : nullptr, used, copy(set.values),
                      copy(set.uncentred), set.is_signed});
      levels += used;
    }
    model.effects = std::make_shared<Effects>(std::move(sets), count, team, space);
  }

  Matrix values;
  std::vector<Array<Code>> codes;
  std::vector<Matrix> slopes;
  Model model;
  Index levels = 0;
};

class Identification {
 public:
  Identification(const Linearised& full, const Team& team) : full_(full), team_(team) {}

  // With `spare` rows for each effect, which saves the slow solves of a network that is nearly a
  // tree.
  bool holds_among(const std::vector<char>& kept, double spare) const {
    Array<Index> rows = full_.effects.by_row<Index>(), interior = full_.effects.by_row<Index>();
    rows.rows = interior.rows = 0;
    for (Index n = 0; n < full_.rows(); ++n) {
      if (!(kept[full_.ends(0, n)] && kept[full_.ends(1, n)])) continue;
      rows[rows.rows++] = n;
      if (full_.sides.data && !full_.sides[n]) interior[interior.rows++] = n;
    }
    if (full_.cells.data && !has_every_cell(rows)) return false;
    try {
      if (!full_.sides.data) return has_full_rank(rows, spare);
      // A row that is not separated stays so among more rows, and one off the bounds never is.
      return has_full_rank(interior, std::max(spare, 1.0)) ||
             (drop_separated(rows, spare) && has_full_rank(rows, 0));
    } catch (const NotConverged&) {
      return false;
    }
  }

  // Deletes half of the units, and goes on halving where that fails.
  void bisect(View<const Code> units, Index& attempts, std::vector<Code>& doubtful) const {
    const Index half = units.rows / 2;
    for (const View<const Code> some : {View<const Code>{units.data, half},
                                        View<const Code>{units.data + half, units.rows - half}}) {
      std::vector<char> kept(full_.fit.dyads.units, true);
      for (const Code unit : some) kept[unit] = false;
      if (!some.rows || (attempts-- > 0 && holds_among(kept, some.rows > 1))) continue;
      if (some.rows > 1 && attempts > 0) {
        bisect(some, attempts, doubtful);
      } else {
        doubtful.insert(doubtful.end(), some.begin(), some.end());
      }
    }
  }

 private:
  bool has_every_cell(View<const Index> rows) const {
    std::vector<char> is_seen(full_.fit.dummies->count + 1);
    for (const Index n : rows) is_seen[full_.cells[n]] = true;
    return std::find(is_seen.begin() + 1, is_seen.end(), false) == is_seen.end();
  }

  bool is_too_small(const Part& part, double spare) const {
    return part.model.rows.count < spare * static_cast<double>(part.levels) + full_.width();
  }

  bool has_full_rank(View<const Index> rows, double spare) const {
    Part part(full_, rows, team_);
    if (is_too_small(part, spare)) return false;
    Rows& columns = part.model.rows;
    const Matrix rest = partial_out(part.model, std::nullopt, team_);
    for (Index k = 0; k < columns.width(); ++k) columns.x[k] = {rest.data + k, rest.cols};
    // The whole panel's columns have a norm of one. A direction that keeps very little of its
    // information barely shows in the gradient, so iteration would stop short along it.
    Matrix floors = Matrix::unset(columns.width());
    std::fill(floors.begin(), floors.end(), std::sqrt(kFragileShare));
    const Matrix root = root_of_columns(columns, team_);
    const std::vector<char> lost = factor_columns(root, floors, team_).collinear;
    return std::none_of(lost.begin(), lost.end(), [](char is_lost) { return is_lost; });
  }

  bool drop_separated(View<Index>& rows, double spare) const {
    while (true) {
      Part part(full_, rows, team_);
      if (is_too_small(part, spare)) return false;
      part.model.rows.weights = {};
      const LikelihoodFit fit = fit_likelihood(part.model, {}, team_);
      if (fit.converged) return true;
      Index left = 0;
      for (Index at = 0; at < fit.separated.rows; ++at) {
        if (!fit.separated[at]) rows[left++] = rows[at];
      }
      if (std::exchange(rows.rows, left) == left) return false;
    }
  }

  const Linearised& full_;
  Team team_;
};

}  // namespace

bool is_identified_in_parts(const Linearised& full, const std::vector<char>& fragile,
                            const Team& team) {
  const Identification identification(full, team);
  for (const std::uint64_t parts : {16, 4}) {
    const auto holds_in = [&](std::uint64_t part) {
      std::vector<char> kept = fragile;
      for (Index unit = 0; unit < full.fit.dyads.units; ++unit) {
        kept[unit] |= bits_at(unit) % parts == part;
      }
      return identification.holds_among(kept, 1.3);
    };
    if (holds_in(0) && holds_in(1)) return true;
  }
  return false;
}

std::vector<Code> possibly_unidentified(const Linearised& full, const std::vector<Code>& units,
                                        const Team& team) {
  const Identification identification(full, team);
  std::vector<Code> shuffled = units, doubtful;
  std::sort(shuffled.begin(), shuffled.end(),
            [](Code a, Code b) { return bits_at(a) < bits_at(b); });
  // An attempt costs about as much as a single refit, which is what a doubtful unit gets.
  const Index count = static_cast<Index>(units.size());
  Index attempts = 24 + count / 8;
  identification.bisect({shuffled.data(), count}, attempts, doubtful);
  return doubtful;
}

}  // namespace dyadreg
