#include "core/sums/root.hpp"

#include <cmath>
#include <numeric>

#include "core/base/factor.hpp"
#include "core/base/rows_by_pair.hpp"
#include "core/sums/gram.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

// Folds padded rows, which it destroys, into a padded upper triangular root.
void reflect_into(View<double> root, View<double> rows) {
  for (Index k = 0; k < root.rows; ++k) {
    double squares = 0;
    for (Index n = 0; n < rows.rows; ++n) squares += rows(n, k) * rows(n, k);
    if (squares < 1e-290) continue;
    const double diagonal = root(k, k);
    const double length = std::copysign(std::sqrt(diagonal * diagonal + squares), diagonal);
    const double head = diagonal + length;
    const Lanes scale = broadcast(1 / (length * head));
    // Leftwards, so that column k is the last to change.
    for (Index c = root.cols - kLanes; c + kLanes > k; c -= kLanes) {
      Lanes sums[4] = {broadcast(head) * load(&root(k, c))};
      Index n = 0;
      for (; n + 4 <= rows.rows; n += 4) {
        for (Index r = 0; r < 4; ++r) sums[r] += broadcast(rows(n + r, k)) * load(&rows(n + r, c));
      }
      for (; n < rows.rows; ++n) sums[0] += broadcast(rows(n, k)) * load(&rows(n, c));
      const Lanes step = ((sums[0] + sums[1]) + (sums[2] + sums[3])) * scale;
      store(&root(k, c), load(&root(k, c)) - broadcast(head) * step);
      for (n = 0; n < rows.rows; ++n) {
        store(&rows(n, c), load(&rows(n, c)) - broadcast(rows(n, k)) * step);
      }
    }
    std::fill_n(root.row(k), k, 0.0);
  }
}

class RootBuilder {
 public:
  RootBuilder(const Rows& rows, MatrixView coef, const Team& team)
      : width_(rows.width()),
        team_(team),
        coef_(pad_vector(coef)),
        tile_(rows),
        joined_(Matrix::zeros(tile_.capacity(), padded(width_ + 1))) {}

  template <class RowOf>
  void add(View<double> root, Index count, const RowOf& row_of) {
    for_each_run(count, row_of, [&](View<double> run) { reflect_into(root, run); });
  }

  // Calls visit(run) for some padded rows of [x, y - x'coef] at a time.
  template <class RowOf, class Visit>
  void for_each_run(Index count, const RowOf& row_of, const Visit& visit) {
    for (Index at = 0; at < count; at += tile_.capacity()) {
      team_.check();
      const Index taken = std::min(tile_.capacity(), count - at);
      tile_.fill(taken, count - at, [&](Index n) { return row_of(at + n); });
      tile_.subtract_fit(taken, coef_.data);
      for (Index n = 0; n < taken; ++n) {
        std::copy_n(tile_.x(n), width_, joined_.row(n));
        joined_(n, width_) = tile_.y(n);
      }
      visit(View<double>{joined_.data, taken, joined_.cols});
    }
  }

 private:
  Index width_;
  const Team& team_;
  Matrix coef_;
  Tile tile_;
  Matrix joined_;
};

template <class RowOf>
Matrix padded_root(const Rows& rows, MatrixView coef, Index count, const RowOf& row_of,
                   const Team& team) {
  const Index side = rows.width() + 1;
  const Blocks blocks = Blocks::of(count, 2048 + 16 * side);
  std::vector<Matrix> roots(blocks.count);
  team.for_each(blocks.count, [&](Index block, int) {
    roots[block] = Matrix::zeros(side, padded(side));
    const Index begin = blocks.begin(block);
    RootBuilder(rows, coef, team).add(roots[block], blocks.end(block) - begin, [&](Index n) {
      return row_of(begin + n);
    });
  });
  for (Index block = 1; block < blocks.count; ++block) {
    team.check();
    reflect_into(roots[0], roots[block]);
  }
  return std::move(roots[0]);
}

void copy_unpadded(MatrixView root, double* out) {
  for (Index r = 0; r < root.rows; ++r) std::copy_n(root.row(r), root.rows, out + r * root.rows);
}

// Halves the set of deleted units again and again, so that F roots cost log F passes, not F.
struct Deletions {
  const Dyads& dyads;
  const std::vector<Index>& position;  // of a unit among the deleted, or -1
  View<double> out;

  bool touches(Index row, Index from, Index to) const {
    const Index a = position[dyads.first[row]], b = position[dyads.second[row]];
    return (a >= from && a < to) || (b >= from && b < to);
  }

  // `root` lacks the rows `pending`. Adds those that no unit in [from, to) touches, and goes on.
  void narrow(RootBuilder& builder, MatrixView root, const std::vector<Index>& pending, Index from,
              Index to) const {
    std::vector<Index> still_pending, free_rows;
    for (const Index row : pending)
      (touches(row, from, to) ? still_pending : free_rows).push_back(row);
    Matrix grown = Matrix::copy_of(root);
    builder.add(grown, static_cast<Index>(free_rows.size()), [&](Index n) { return free_rows[n]; });
    if (to - from == 1) return copy_unpadded(grown, out.row(from));
    narrow(builder, grown, still_pending, from, (from + to) / 2);
    narrow(builder, grown, still_pending, (from + to) / 2, to);
  }
};

}  // namespace

Matrix root_of_rows(const Rows& rows, MatrixView coef, const Team& team) {
  const Matrix root = padded_root(rows, coef, rows.count, [](Index n) { return n; }, team);
  Matrix result = Matrix::unset(root.rows, root.rows);
  copy_unpadded(root, result.data);
  return result;
}

Matrix root_of_columns(const Rows& rows, const Team& team) {
  constexpr double kWellConditioned = 1e4;
  const Index width = rows.width();
  const NormalEquations sums = normal_equations(rows, team);
  const auto is_ordinary = [&](Index k) { return std::abs(std::log10(sums.gram(k, k))) < 100; };
  bool suits = invert_gram(sums.gram).condition < kWellConditioned;
  for (Index k = 0; k < width; ++k) suits &= is_ordinary(k);
  if (!suits) return root_of_rows(rows, Matrix::zeros(width), team);
  const Matrix upper = cholesky(sums.gram);
  Matrix root = Matrix::zeros(width + 1, width + 1);
  for (Index r = 0; r < width; ++r) {
    std::copy(&upper(r, r), upper.row(r + 1), &root(r, r));
    double rest = sums.moment[r];
    for (Index k = 0; k < r; ++k) rest -= upper(k, r) * root(k, width);
    root(r, width) = rest / upper(r, r);
  }
  return root;
}

Matrix roots_without(const Rows& rows, const Dyads& dyads, MatrixView coef, View<const Code> units,
                     const Team& team) {
  const Index side = rows.width() + 1;
  Matrix result = Matrix::unset(units.rows, side * side);
  if (!units.rows) return result;
  std::vector<Index> position(dyads.units, -1), pending, untouched;
  for (Index k = 0; k < units.rows; ++k) position[units[k]] = k;
  const Deletions deletions{dyads, position, result};
  for (Index n = 0; n < rows.count; ++n) {
    (deletions.touches(n, 0, units.rows) ? pending : untouched).push_back(n);
  }
  const Matrix shared = padded_root(
      rows, coef, static_cast<Index>(untouched.size()), [&](Index n) { return untouched[n]; },
      team);
  const Blocks groups = Blocks::of(units.rows, 1, pending.size() > 2048 ? 4 : 1);
  team.for_each(groups.count, [&](Index group, int) {
    RootBuilder builder(rows, coef, team);
    deletions.narrow(builder, shared, pending, groups.begin(group), groups.end(group));
  });
  return result;
}

CondensedPairs condense_pairs(const Rows& rows, const Dyads& dyads, MatrixView coef,
                              const Team& team) {
  const Index width = rows.width(), side = width + 1;
  const UnitIndex index(dyads, rows.count, team, {}, true);
  const auto for_each_pair = [&](Index unit, RowsByPair& pairs, const auto& visit) {
    pairs.clear();
    pairs.add(index, unit, dyads.units);
    Index begin = 0;
    for (const Index end : pairs.ends) {
      visit(&pairs.rows[begin], end - begin);
      begin = end;
    }
  };
  std::vector<Index> starts(dyads.units + 1);
  for_ranges(team, dyads.units, [&](Index from, Index to) {
    RowsByPair pairs;
    for (Index unit = from; unit < to; ++unit) {
      for_each_pair(unit, pairs,
                    [&](const Index*, Index count) { starts[unit + 1] += std::min(count, width); });
    }
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());

  CondensedPairs result{Matrix::unset(starts.back(), side), Array<Code>::unset(2, starts.back())};
  const Blocks blocks = Blocks::of(dyads.units, 1);
  team.for_each(blocks.count, [&](Index block, int) {
    RowsByPair pairs;
    RootBuilder builder(rows, coef, team);
    Matrix root = Matrix::unset(side, padded(side));
    for (Index unit = blocks.begin(block), at = starts[unit]; unit < blocks.end(block); ++unit) {
      for_each_pair(unit, pairs, [&](const Index* own, Index count) {
        const auto row_of = [own](Index n) { return own[n]; };
        const auto keep = [&](View<double> run) {
          for (Index n = 0; n < run.rows; ++n, ++at) {
            std::copy_n(run.row(n), side, result.rows.row(at));
            result.ends(0, at) = static_cast<Code>(unit);
            result.ends(1, at) = std::max(dyads.first[*own], dyads.second[*own]);
          }
        };
        if (count <= width) return builder.for_each_run(count, row_of, keep);
        std::fill(root.begin(), root.end(), 0.0);
        builder.add(root, count, row_of);
        keep({root.data, width, root.cols});  // its last row has only a residual
      });
    }
  });
  return result;
}

}  // namespace dyadreg
