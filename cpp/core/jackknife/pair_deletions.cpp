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
    double weight = 0;
    Index rows = 0;
  };

  LevelWeights(const std::vector<EffectSet>& effect_sets, const Rows& rows) : sets(effect_sets) {
    for (const EffectSet& set : sets) {
      const Index first = static_cast<Index>(totals.size());
      first_level.push_back(first);
      totals.resize(first + set.levels);
      for (Index n = 0; n < rows.count; ++n) {
        set.for_each_level(n, [&](Code level, double dummy) {
          totals[first + level].weight += dummy * dummy * (rows.weights.data ? rows.weights[n] : 1);
          ++totals[first + level].rows;
        });
      }
    }
  }

  const std::vector<EffectSet>& sets;
  std::vector<Index> first_level;
  std::vector<Total> totals;
};

// Overwrites kRows padded rows by their product with an upper triangular matrix.
template <Index kRows>
DYADREG_INLINE void multiply_by_upper(double* rows, MatrixView upper) {
  const Index stride = upper.cols;
  const auto finish = [&](auto registers, Index left) {
    constexpr Index kRegisters = decltype(registers)::value;
    Lanes sums[kRows * kRegisters];
    unrolled<kRows * kRegisters>([&](auto at) { sums[at] = Lanes{}; });
    for (Index k = 0, depth = std::min(upper.rows, left + kRegisters * kLanes); k < depth; ++k) {
      unrolled<kRows * kRegisters>([&](auto at) {
        sums[at] += broadcast(rows[at / kRegisters * stride + k]) *
                    load(upper.row(k) + left + at % kRegisters * kLanes);
      });
    }
    unrolled<kRows * kRegisters>([&](auto at) {
      store(rows + at / kRegisters * stride + left + at % kRegisters * kLanes, sums[at]);
    });
  };
  // From the right, since a column needs only those before it.
  Index right = stride;
  for (; right >= 2 * kLanes; right -= 2 * kLanes) {
    finish(std::integral_constant<Index, 2>(), right - 2 * kLanes);
  }
  if (right) finish(std::integral_constant<Index, 1>(), 0);
}

// One thread's solver, in coordinates where W is the identity. Each row and each level that a pair
// touches is a vector v with a residual e, and -b_d = (I - Σ v v')⁻¹ Σ v e.
class PairDeleter {
 public:
  PairDeleter(const Rows& rows, const double* coef, MatrixView whitening,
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
        add_to_levels(rows + begin, begin - from, count);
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
  struct Touched {
    Index level, rows;
    double weight, residual;
  };

  void load_tile(const Index* rows, Index count, Index known) {
    tile_.fill(count, known, [rows](Index n) { return rows[n]; });
    tile_.subtract_fit(count, coef_);
    Index n = 0;
    for (; n + 4 <= count; n += 4) multiply_by_upper<4>(tile_.x(n), whitening_);
    for (; n < count; ++n) multiply_by_upper<1>(tile_.x(n), whitening_);
  }

  double* level_sum(Index place) { return level_sums_.data() + place * stride_; }

  void add_to_levels(const Index* rows, Index at, Index count) {
    for (std::size_t s = 0; s < levels_.sets.size(); ++s) {
      for (Index n = 0; n < count; ++n) {
        const double weight = rows_.weights.data ? rows_.weights[rows[n]] : 1;
        levels_.sets[s].for_each_level(rows[n], [&](Code own, double dummy) {
          const Index level = levels_.first_level[s] + own;
          if (places_[level] < 0) {
            places_[level] = static_cast<Code>(touched_.size());
            touched_.push_back({level, 0, 0, 0});
            level_sums_.resize(touched_.size() * stride_);
          }
          Touched& sums = touched_[places_[level]];
          const double scale = dummy * std::sqrt(weight);  // the tile has the other root
          ++sums.rows;
          sums.weight += dummy * dummy * weight;
          sums.residual += scale * tile_.y(at + n);
          add_scaled(level_sum(places_[level]), tile_.x(at + n), scale, stride_);
        });
      }
    }
  }

  // Turns the levels that have rows left into vectors, and returns their number.
  Index finish_levels() {
    Index count = 0;
    for (Index place = 0; place < static_cast<Index>(touched_.size()); ++place) {
      const Touched own = touched_[place];
      const LevelWeights::Total& all = levels_.totals[own.level];
      places_[own.level] = -1;
      if (own.rows == all.rows || all.weight == 0) continue;
      // Under this floor, what is left is lost in rounding, and so is the level's part.
      const double scale = 1 / std::sqrt(std::max(all.weight - own.weight, 1e-11 * all.weight));
      set_scaled(level_sum(count), level_sum(place), scale, stride_);
      touched_[count++].residual = scale * own.residual;
    }
    return count;
  }

  void add_to_gram(Index at, Index count) {
    tile_.add_moment(at, count, influence_.data);
    add_outer_rows(tile_.x(at), count, width_, packed_.data);
  }

  // From the pair's last rows. If it is long, the others are in the Gram already.
  void solve(Index at, Index rows, bool is_long) {
    const Index levels = finish_levels(), count = rows + levels;
    const auto vector = [&](Index v) { return v < rows ? tile_.x(at + v) : level_sum(v - rows); };
    const auto residual = [&](Index v) {
      return v < rows ? tile_.y(at + v) : touched_[v - rows].residual;
    };
    if (count == 1 && !is_long) {
      const double kept = 1 - dot(tile_.x(at), tile_.x(at), stride_);
      set_scaled(influence_.data, tile_.x(at), tile_.y(at), stride_);
      set_scaled(shift_.data, influence_.data, kept > kFragileShare ? 1 / kept : 0, stride_);
    } else if (!is_long && sum_series(rows, count, vector, residual)) {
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
      for (Index v = 0; v < rows; ++v) add_scaled(influence_.data, vector(v), residual(v), stride_);
    } else {
      note_path(Path::kLongPairs);
      add_to_gram(at, rows);
      if (levels) add_outer_rows(level_sum(0), levels, width_, packed_.data);
      set_scaled(shift_.data, influence_.data, 1, stride_);
      for (Index v = rows; v < count; ++v) add_scaled(shift_.data, vector(v), residual(v), stride_);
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
  bool sum_series(Index rows, Index count, const Vector& vector, const Residual& residual) {
    Lanes squares{};
    for (Index v = 0; v < count; ++v) {
      for (Index k = 0; k < stride_; k += kLanes)
        squares += load(vector(v) + k) * load(vector(v) + k);
    }
    const double leverage = sum_lanes(squares);
    if (!(leverage < 0.1)) return false;
    if (static_cast<Index>(loadings_.size()) < count) loadings_.resize(2 * count);
    double *term = scratch_.row(0), *loadings = loadings_.data();
    const auto combine = [&](Index from, Index to, double* out, const double* start) {
      for (Index k = 0; k < stride_; k += kLanes) {
        Lanes even = start ? load(start + k) : Lanes{}, odd{};
        Index v = from;
        for (; v + 2 <= to; v += 2) {
          even += broadcast(loadings[v]) * load(vector(v) + k);
          odd += broadcast(loadings[v + 1]) * load(vector(v + 1) + k);
        }
        if (v < to) even += broadcast(loadings[v]) * load(vector(v) + k);
        store(out + k, even + odd);
      }
    };
    for (Index v = 0; v < count; ++v) loadings[v] = residual(v);
    combine(0, rows, influence_.data, nullptr);
    combine(rows, count, term, influence_.data);
    set_scaled(shift_.data, term, 1, stride_);
    const double negligible = 1e-18 * dot(term, term, stride_);
    do {
      for (Index v = 0; v < count; ++v) loadings[v] = dot(vector(v), term, stride_);
      combine(0, count, term, nullptr);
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
  MatrixView whitening_;
  const LevelWeights& levels_;
  Index width_, stride_;
  Tile tile_;
  std::vector<Code> places_;  // of each level among the touched, or -1
  std::vector<Touched> touched_;
  std::vector<double> level_sums_, loadings_;
  Matrix packed_, influence_, shift_, matrices_, scratch_;
};

}  // namespace

PairDeletions delete_pairs(const Rows& rows, const Dyads& dyads, MatrixView coef, MatrixView gram,
                           const std::vector<EffectSet>& sets, MatrixView further, const Team& team,
                           const Space& space) {
  const Index width = rows.width(), size = width * width;
  const Index total = width + (further.data ? further.cols : 0);
  const Matrix root = cholesky(gram), padded_coef = pad_vector(coef);
  const Dense upper = as_eigen(root).triangularView<Eigen::Upper>();
  Dense inverse = Dense::Identity(width, width);
  upper.triangularView<Eigen::Upper>().solveInPlace(inverse);
  const Matrix whitening = pad_rows(as_view(inverse));
  const LevelWeights levels(sets, rows);
  const UnitIndex index(dyads, rows.count, team, space);

  const Blocks blocks = Blocks::of(index.size(), 4096 + 16 * size);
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
