#include "core/jackknife/pair_deletions.hpp"

#include <Eigen/Eigenvalues>
#include <numeric>

#include "core/base/eigen.hpp"
#include "core/base/paths.hpp"
#include "core/base/rows_by_pair.hpp"
#include "core/jackknife/small_solves.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

// The levels of all the sets in one numbering, with the weight that each has.
struct LevelWeights {
  struct Total {
    double weight = 0, rows = 0;
  };

  LevelWeights(const std::vector<EffectSet>& effect_sets, const Rows& rows, const Team& team)
      : sets(effect_sets) {
    for (const EffectSet& set : sets) {
      first_level.push_back(static_cast<Index>(totals.size()));
      totals.resize(totals.size() + set.levels);
      slots += set.second_codes ? 2 : 1;
    }
    team.for_each(static_cast<Index>(sets.size()), [&](Index s, int) {
      Total* own = &totals[first_level[s]];
      for (Index n = 0; n < rows.count; ++n) {
        sets[s].for_each_level(n, [&](Code level, double dummy) {
          const double weight = dummy * dummy * (rows.weights.data ? rows.weights[n] : 1);
          own[level].weight += weight;
          own[level].rows += weight > 0;
        });
      }
    });
  }

  // One over the weight that a level has left without some of its rows, or zero if none is left.
  static double slack(const Total& all, const Total& lost) {
    if (lost.rows == all.rows || all.weight == 0) return 0;
    // Under this floor, what is left is lost in rounding, and so is the level's part.
    return 1 / std::max(all.weight - lost.weight, 1e-11 * all.weight);
  }

  Index slots = 0;  // the most levels that a row has
  const std::vector<EffectSet>& sets;
  std::vector<Index> first_level;
  std::vector<Total> totals;
};

// One thread's solver, in coordinates where W is the identity. Each row and each level that a pair
// touches is a vector v with a residual e, and -b_d = (I - Σ v v')⁻¹ Σ v e. A level that only one
// of the pair's rows touches has that row's direction, so it merely lengthens the row.
class PairDeleter {
 public:
  PairDeleter(const Rows& rows, const double* coef, const RowMultiplier& whitening,
              const LevelWeights& levels, MatrixView further)
      : rows_(rows),
        further_(further),
        coef_(coef),
        whitening_(whitening),
        levels_(levels),
        width_(rows.width()),
        stride_(padded(width_)),
        tile_(rows, std::clamp<Index>(2 * width_, 128, 512)),
        places_(levels.totals.size(), -1),
        links_(Array<Link>::unset(tile_.capacity(), levels.slots)),
        packed_(Matrix::zeros(packed_size(width_))),
        influence_(Matrix::zeros(stride_)),
        shift_(Matrix::zeros(stride_)),
        matrices_(Matrix::unset(2, width_ * width_)),
        scratch_(Matrix::unset(2, stride_)) {}

  void run(const RowsByPair& pairs, OuterSum& deleted, OuterSum& midpoint, const Team& team) {
    const Index* rows = pairs.rows.data();
    const Index total = static_cast<Index>(pairs.rows.size());
    Index from = 0, to = 0, begin = 0;  // the tile holds [from, to)
    for (const Index end : pairs.ends) {
      const Index first = begin;
      const bool is_long = end - begin > tile_.capacity();
      while (true) {
        if (end > to && (begin == to || !is_long)) {
          team.check();
          from = begin;
          to = std::min(from + tile_.capacity(), total);
          load_tile(rows + from, to - from, total - from);
        }
        const Index count = std::min(end, to) - begin;
        if (end - first == 1) {
          solve_one_row(begin - from);
          break;
        }
        tile_.add_moment(begin - from, count, influence_.data);
        add_to_levels(begin - from, count, !is_long);
        if (end <= to) {
          solve(begin - from, count, is_long);
          break;
        }
        add_to_gram(begin - from, count);
        begin = to;
      }
      begin = end;
      double *whole = deleted.next(), *middle = midpoint.next();
      set_scaled(whole, shift_.data, 1, stride_);
      set_scaled(middle, shift_.data, 0.5, stride_);
      add_scaled(middle, influence_.data, 0.5, stride_);
      for (Index k = 0; further_.data && width_ + k < padded(width_ + further_.cols); ++k) {
        double sum = 0;
        for (Index n = first; k < further_.cols && n < end; ++n) sum += further_(rows[n], k);
        whole[width_ + k] = middle[width_ + k] = sum;
      }
      set_scaled(influence_.data, influence_.data, 0, stride_);
    }
  }

  RowsByPair waiting;

 private:
  using Total = LevelWeights::Total;

  // A row's place in one level.
  struct Link {
    Index level;
    double scale;  // its dummy, times the root of its weight; zero if this slot is not used
    Total all;
  };

  struct Touched {
    Index level;
    Total lost;
    double residual;
    Index vector;  // its place among the sums, or -1
  };

  void load_tile(const Index* rows, Index count, Index known) {
    tile_.fill(count, known, [rows](Index n) { return rows[n]; });
    tile_.subtract_fit(count, coef_);
    whitening_(tile_.x(0), stride_, count, tile_.x(0), stride_);
    // In short loops of their own, so that many scattered reads are under way at once.
    for (Index s = 0, slot = 0; s < static_cast<Index>(levels_.sets.size()); ++s) {
      const EffectSet& set = levels_.sets[s];
      for (Index n = 0; n < count; ++n) {
        Link* link = &links_(n, slot);
        if (set.second_codes) link[1] = {0, 0, {}};
        set.for_each_level(rows[n], [&](Code own, double dummy) {
          link->level = levels_.first_level[s] + own;
          link++->scale = dummy;
        });
      }
      slot += set.second_codes ? 2 : 1;
    }
    for (Index n = 0; links_.cols && n < count; ++n) {
      const double root = rows_.weights.data ? std::sqrt(rows_.weights[rows[n]]) : 1;
      for (Link& link : links_of(n)) {
        link.all = levels_.totals[link.level];
        link.scale *= root;
        prefetch(&places_[link.level]);
      }
    }
  }

  View<Link> links_of(Index n) const { return {links_.row(n), links_.cols}; }
  double* level_sum(Index place) { return level_sums_.data() + place * stride_; }

  // What a level adds to the squared length of its one row in the pair, as a share of that.
  static double growth(const Link& link) {
    const double weight = link.scale * link.scale;
    return weight * LevelWeights::slack(link.all, {weight, 1});
  }

  void solve_one_row(Index n) {
    double factor = 1;
    for (const Link& link : links_of(n)) factor += growth(link);
    const double kept = 1 - factor * dot(tile_.x(n), tile_.x(n), stride_);
    set_scaled(influence_.data, tile_.x(n), tile_.y(n), stride_);
    set_scaled(shift_.data, influence_.data, kept > kFragileShare ? factor / kept : 0, stride_);
  }

  // Unless these are `all_rows` of the pair, each level gets a vector.
  void add_to_levels(Index at, Index count, bool all_rows) {
    for (Index n = at; n < at + count; ++n) {
      for (const Link& link : links_of(n)) {
        if (link.scale == 0) continue;
        Code& place = places_[link.level];
        if (place < 0) {
          place = static_cast<Code>(touched_.size());
          touched_.push_back({link.level, {}, 0, -1});
        }
        touched_[place].lost.weight += link.scale * link.scale;
        ++touched_[place].lost.rows;
      }
    }
    for (Index n = at; links_.cols && n < at + count; ++n) {
      double factor = 1;
      for (const Link& link : links_of(n)) {
        if (link.scale == 0) continue;
        Touched& own = touched_[places_[link.level]];
        if (all_rows && own.lost.rows == link.all.rows) continue;
        if (all_rows && own.lost.rows == 1) {
          factor += growth(link);
          continue;
        }
        if (own.vector < 0) {
          own.vector = static_cast<Index>(level_sums_.size()) / stride_;
          level_sums_.resize(level_sums_.size() + stride_);
        }
        own.residual += link.scale * tile_.y(n);
        add_scaled(level_sum(own.vector), tile_.x(n), link.scale, stride_);
      }
      if (factor != 1) tile_.scale(n, std::sqrt(factor));
    }
  }

  // Scales the levels' sums to their vectors, and returns their number.
  Index finish_levels() {
    level_residuals_.resize(level_sums_.size() / stride_);
    for (const Touched& own : touched_) {
      places_[own.level] = -1;
      if (own.vector < 0) continue;
      const double scale = std::sqrt(LevelWeights::slack(levels_.totals[own.level], own.lost));
      set_scaled(level_sum(own.vector), level_sum(own.vector), scale, stride_);
      level_residuals_[own.vector] = scale * own.residual;
    }
    return static_cast<Index>(level_residuals_.size());
  }

  void add_to_gram(Index at, Index count) {
    add_outer_rows(tile_.x(at), count, width_, packed_.data);
  }

  // From the pair's last rows. If it is long, the others are in the Gram already.
  void solve(Index at, Index rows, bool is_long) {
    const Index levels = finish_levels(), count = rows + levels;
    const auto vector = [&](Index v) { return v < rows ? tile_.x(at + v) : level_sum(v - rows); };
    const auto residual = [&](Index v) {
      return v < rows ? tile_.y(at + v) : level_residuals_[v - rows];
    };
    if (!is_long && sum_series(count, vector, residual)) {
      note_path(Path::kLightPairs);
    } else if (3 * count <= 2 * width_ && !is_long) {
      // By Woodbury's identity, in as many dimensions as there are vectors.
      note_path(Path::kShortPairs);
      double* loadings = scratch_.row(1);
      for (Index v = 0; v < count; ++v) {
        loadings[v] = residual(v);
        for (Index other = v; other < count; ++other) {
          matrices_[v * count + other] = (v == other) - dot(vector(v), vector(other), stride_);
        }
      }
      solve_where_firm(count, loadings);
      set_scaled(shift_.data, vector(0), loadings[0], stride_);
      for (Index v = 1; v < count; ++v) add_scaled(shift_.data, vector(v), loadings[v], stride_);
    } else {
      note_path(Path::kLongPairs);
      add_to_gram(at, rows);
      if (levels) add_outer_rows(level_sum(0), levels, width_, packed_.data);
      // A long pair's rows keep their lengths, so their moment is its influence.
      set_scaled(shift_.data, influence_.data, is_long, stride_);
      for (Index v = is_long ? rows : 0; v < count; ++v)
        add_scaled(shift_.data, vector(v), residual(v), stride_);
      for_each_packed(width_, [&](Index r, Index c, Index place) {
        matrices_[c * width_ + r] = (r == c) - packed_[place];
      });
      std::fill(packed_.begin(), packed_.end(), 0.0);
      solve_where_firm(width_, shift_.data);
    }
    touched_.clear();
    level_sums_.clear();
  }

  // Most pairs have so little leverage that (I - A)⁻¹ = I + A + A² + ... ends after a term or two.
  // The leverage bounds each term by the one before. False if it is too large.
  template <class Vector, class Residual>
  bool sum_series(Index count, const Vector& vector, const Residual& residual) {
    Lanes squares{};
    for (Index v = 0; v < count; ++v) {
      for (Index k = 0; k < stride_; k += kLanes)
        squares += load(vector(v) + k) * load(vector(v) + k);
    }
    const double leverage = sum_lanes(squares);
    if (!(leverage < 0.1)) return false;
    if (static_cast<Index>(loadings_.size()) < count) loadings_.resize(2 * count);
    double *term = scratch_.row(0), *loadings = loadings_.data();
    const auto combine = [&] {
      for (Index k = 0; k < stride_; k += kLanes) {
        Lanes even{}, odd{};
        Index v = 0;
        for (; v + 2 <= count; v += 2) {
          even += broadcast(loadings[v]) * load(vector(v) + k);
          odd += broadcast(loadings[v + 1]) * load(vector(v + 1) + k);
        }
        if (v < count) even += broadcast(loadings[v]) * load(vector(v) + k);
        store(term + k, even + odd);
      }
    };
    for (Index v = 0; v < count; ++v) loadings[v] = residual(v);
    combine();
    set_scaled(shift_.data, term, 1, stride_);
    const double negligible = 1e-18 * dot(term, term, stride_);
    do {
      for (Index v = 0; v < count; ++v) loadings[v] = dot(vector(v), term, stride_);
      combine();
      add_scaled(shift_.data, term, 1, stride_);
    } while (leverage * leverage * dot(term, term, stride_) > negligible);
    return true;
  }

  // With the upper triangle in `matrices_`. A direction that the pair alone holds gets no shift.
  void solve_where_firm(Index size, double* values) {
    const View<double> root{matrices_.row(1), size, size};
    for (Index r = 0; r < size; ++r) {
      for (Index c = r; c < size; ++c) root(r, c) = matrices_[r * size + c];
    }
    if (factor_if_firm(root, scratch_.data)) return solve_with_root(root, values);
    note_path(Path::kFragilePairs);
    const Dense matrix = as_eigen({matrices_.data, size, size}).selfadjointView<Eigen::Upper>();
    const Eigen::SelfAdjointEigenSolver<Dense> solver(matrix);
    Eigen::Map<Eigen::VectorXd> solution(values, size);
    const Eigen::ArrayXd along = solver.eigenvectors().transpose() * solution;
    const Eigen::ArrayXd kept = solver.eigenvalues();
    solution = solver.eigenvectors() * (kept > kFragileShare).select(along / kept, 0.0).matrix();
  }

  const Rows& rows_;
  MatrixView further_;
  const double* coef_;
  const RowMultiplier& whitening_;
  const LevelWeights& levels_;
  Index width_, stride_;
  Tile tile_;
  std::vector<Code> places_;  // of each level among the touched, or -1
  std::vector<Touched> touched_;
  std::vector<double> level_sums_, level_residuals_, loadings_;
  Array<Link> links_;  // of the tile's rows
  Matrix packed_, influence_, shift_, matrices_, scratch_;
};

}  // namespace

PairDeletions delete_pairs(const Rows& rows, const Dyads& dyads, MatrixView coef, MatrixView gram,
                           const std::vector<EffectSet>& sets, MatrixView further, const Team& team,
                           const Space& space, const SharedSums& shared) {
  const Index width = rows.width(), size = width * width;
  const Index total = width + (further.data ? further.cols : 0);
  const Matrix root = cholesky(gram), padded_coef = pad_vector(coef);
  const Dense upper = as_eigen(root).triangularView<Eigen::Upper>();
  Dense inverse = Dense::Identity(width, width);
  upper.triangularView<Eigen::Upper>().solveInPlace(inverse);
  const RowMultiplier whitening(as_view(inverse));
  LevelWeights levels(sets, rows, team);
  shared.complete({reinterpret_cast<double*>(levels.totals.data()),
                   static_cast<Index>(levels.totals.size()), 2});
  const UnitIndex index(dyads, rows.count, team, space, true);

  const Blocks blocks = Blocks::of(index.size(), 2048 + size / 4);
  std::vector<std::optional<PairDeleter>> deleters(team.threads);
  std::vector<OuterSum> sums;
  for (Index at = 0; at < 2 * blocks.count; ++at) sums.emplace_back(total);
  team.for_each(blocks.count, [&](Index block, int worker) {
    if (!deleters[worker])
      deleters[worker].emplace(rows, padded_coef.data, whitening, levels, further);
    RowsByPair& pairs = deleters[worker]->waiting;
    OuterSum deleted(total), midpoint(total);
    const Index end = block + 1 == blocks.count ? dyads.units : index.unit_at(blocks.end(block));
    for (Index unit = index.unit_at(blocks.begin(block)); unit < end; ++unit) {
      pairs.add(index, unit, dyads.units);
      if (pairs.rows.size() < 8192 && unit + 1 < end) continue;
      deleters[worker]->run(pairs, deleted, midpoint, team);
      pairs.clear();
    }
    sums[2 * block].merge(deleted);
    sums[2 * block + 1].merge(midpoint);
  });
  for (Index at = 2; at < 2 * blocks.count; ++at) sums[at % 2].merge(sums[at]);
  Dense back = Dense::Identity(total, total);
  back.topLeftCorner(width, width) = upper;
  const auto as_meat = [&](OuterSum& sum) {
    return to_matrix(back.transpose() * as_eigen(sum.total()) * back);
  };
  return {as_meat(sums[0]), as_meat(sums[1])};
}

}  // namespace dyadreg
