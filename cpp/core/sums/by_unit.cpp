#include "core/sums/by_unit.hpp"

#include <numeric>
#include <optional>

#include "core/base/factor.hpp"
#include "core/base/key_index.hpp"
#include "core/base/unit_index.hpp"
#include "core/sums/leave_out.hpp"
#include "core/sums/pair_tally.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

struct BlockSums {
  BlockSums(Index width, bool directed)
      : pairs(width, directed), units(width), firsts(width), seconds(width) {}

  void merge(BlockSums& other) {
    pairs.merge(other.pairs);
    units.merge(other.units);
    firsts.merge(other.firsts);
    seconds.merge(other.seconds);
    residual_squares += other.residual_squares;
    fragile.insert(fragile.end(), other.fragile.begin(), other.fragile.end());
  }

  PairTally pairs;
  OuterSum units, firsts, seconds;
  double residual_squares = 0;
  std::vector<Index> fragile;
};

struct Job {
  const Rows& rows;
  const UnitIndex& index;
  const std::vector<bool>& is_hub;  // bits, so that it stays in cache
  const double* coef;
  bool directed;
  Index downdate_rows;
  View<std::int64_t> degrees;
  const Team& team;
};

class UnitVisitor {
 public:
  UnitVisitor(const Job& job, BlockSums& sums, UnitSolver* solver)
      : job_(job),
        index_(job.index),
        sums_(sums),
        solver_(solver),
        width_(job.rows.width()),
        stride_(padded(width_)),
        pair_stride_(job.directed ? 2 * stride_ : stride_),
        tile_(job.rows, std::max(rows_in_cache(stride_), job.downdate_rows)),
        owned_(Array<Index>::unset(tile_.capacity())),
        unit_gram_(Matrix::unset(packed_size(width_))),
        unit_sums_(Matrix::unset(3, stride_)) {}

  template <class Stride>
  void visit(Stride stride, Index unit) {
    const Index begin = index_.begin(unit), degree = index_.degree(unit);
    const bool needs_gram = solver_ && degree > job_.downdate_rows;
    if (needs_gram) std::fill(unit_gram_.begin(), unit_gram_.end(), 0.0);
    std::fill(unit_sums_.begin(), unit_sums_.end(), 0.0);
    partners_.reset(std::min<Index>(degree / 2, 1024));

    for (Index at = begin; at < begin + degree; at += tile_.capacity()) {
      if (++tiles_ % 64 == 0 || width_ > 64) job_.team.check();
      const Index count = std::min(tile_.capacity(), begin + degree - at);
      tile_.fill(count, index_.size() - at, [&](Index n) { return index_.row(at + n); });
      tile_.subtract_fit(count, job_.coef);
      add_to_unit(unit, at, count);
      add_to_pairs(stride, unit, at, count);
      if (!needs_gram) continue;
      const Index next = std::min(at + count + Tile::kRowsAhead, index_.size() - count);
      tile_.add_gram_requesting(
          count, [&](Index n) { return index_.row(next + n); }, unit_gram_.data);
    }

    for (Index pair = 0; pair < partners_.size(); ++pair) {
      sums_.pairs.add(stride, &pair_sums_[pair * pair_stride_], &pair_rows_[2 * pair],
                      partners_.key(pair) == unit);
    }
    sums_.units.add(unit_sums_.data);
    if (job_.directed) {
      sums_.firsts.add(unit_sums_.row(1 + kFirst));
      sums_.seconds.add(unit_sums_.row(1 + kSecond));
    }
    if (needs_gram) {
      solver_->factor(unit, unit_gram_.data, unit_sums_.data);
    } else if (solver_) {
      solver_->downdate(unit, {tile_.x(0), degree, stride_}, unit_sums_.data);
    }
  }

 private:
  void add_to_unit(Index unit, Index at, Index count) {
    Index seconds = 0, selves = 0;
    for (Index n = 0; n < count; ++n) {
      seconds += index_.is_second(at + n);
      selves += index_.partner(at + n) == unit;
    }
    job_.degrees(unit, kFirst) += count - seconds - selves;
    job_.degrees(unit, kSecond) += seconds;
    job_.degrees(unit, kBoth) += selves;
    tile_.add_moment(0, count, unit_sums_.data);
    for (Index n = 0; job_.directed && n < count; ++n) {
      const Index end = index_.is_second(at + n) ? kSecond : kFirst;
      add_scaled(unit_sums_.row(1 + end), tile_.x(n), tile_.y(n), stride_);
      if (index_.partner(at + n) != unit) continue;
      add_scaled(unit_sums_.row(1 + kSecond), tile_.x(n), tile_.y(n), stride_);
    }
  }

  // A pair belongs to its lower unit, except that a hub leaves its pairs to its smaller partners.
  // That keeps every unit's scratch table small.
  DYADREG_INLINE void add_to_pairs(Index stride, Index unit, Index at, Index count) {
    const bool is_hub = job_.is_hub[unit];
    Index owned = 0;
    for (Index n = 0; n < count; ++n) {
      const Index partner = index_.partner(at + n);
      owned_[owned] = n;
      owned += job_.is_hub[partner] + (partner >= unit) > is_hub;
    }
    if (pair_rows_.size() < 2 * static_cast<std::size_t>(partners_.size() + owned)) {
      pair_rows_.resize(4 * (partners_.size() + owned));
      pair_sums_.resize(pair_rows_.size() / 2 * pair_stride_);
    }
    double squares = 0;
    for (Index k = 0; k < owned; ++k) {
      const Index n = owned_[k], known = partners_.size();
      const Index pair = partners_.number(index_.partner(at + n)), way = index_.is_second(at + n);
      double* sum = &pair_sums_[pair * pair_stride_];
      if (pair == known) {
        pair_rows_[2 * pair] = pair_rows_[2 * pair + 1] = 0;
        for (Index c = 0; c < stride; c += kLanes) store(sum + c, Lanes{});
        if (job_.directed) std::fill_n(sum + stride, stride, 0.0);
      }
      add_scaled(sum + (job_.directed ? way * stride : 0), tile_.x(n), tile_.y(n), stride);
      ++pair_rows_[2 * pair + way];
      squares += tile_.y(n) * tile_.y(n);
    }
    sums_.residual_squares += squares;
  }

  const Job& job_;
  const UnitIndex& index_;
  BlockSums& sums_;
  UnitSolver* solver_;
  const Index width_, stride_, pair_stride_;
  Tile tile_;
  Array<Index> owned_;
  Matrix unit_gram_;
  Matrix unit_sums_;  // T_g, then the sums by End
  KeyIndex partners_;
  std::vector<double> pair_sums_;
  std::vector<std::int64_t> pair_rows_;
  Index tiles_ = 0;
};

}  // namespace

UnitPass visit_units(const Rows& rows, const Dyads& dyads, MatrixView coef, MatrixView gram,
                     bool directed, Index downdate_rows, const Team& team) {
  const Index width = rows.width();
  const UnitIndex index(dyads, rows.count, team);
  const Matrix padded_coef = pad_vector(coef), root = gram.data ? cholesky(gram) : Matrix();
  auto degrees = Array<std::int64_t>::zeros(dyads.units, kEnds);
  Matrix shifts = gram.data ? Matrix::unset(dyads.units, width) : Matrix();
  constexpr Index kHubRows = 4096;
  std::vector<bool> is_hub(dyads.units);
  for (Index unit = 0; unit < dyads.units; ++unit) is_hub[unit] = index.degree(unit) > kHubRows;
  const Job job{rows, index, is_hub, padded_coef.data, directed, downdate_rows, degrees, team};

  // Blocks hold equally many entries, but for a hub's, which must start first.
  const Blocks blocks = Blocks::of(index.size(), 4096, std::clamp<Index>(32768 / width, 2, 128));
  std::vector<Index> bounds(blocks.count + 1, dyads.units), order(blocks.count);
  std::vector<BlockSums> sums;
  for (Index block = 0; block < blocks.count; ++block) {
    bounds[block] = index.unit_at(blocks.begin(block));
    sums.emplace_back(width, directed);
  }
  const auto work = [&](Index b) { return index.begin(bounds[b + 1]) - index.begin(bounds[b]); };
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) { return work(a) > work(b); });

  team.for_each(blocks.count, [&](Index task, int) {
    const Index block = order[task];
    std::optional<UnitSolver> solver;
    if (gram.data) solver.emplace(gram, root, shifts, team);
    UnitVisitor visitor(job, sums[block], solver ? &*solver : nullptr);
    with_constant(padded(width), [&](auto stride) {
      for (Index unit = bounds[block]; unit < bounds[block + 1]; ++unit)
        visitor.visit(stride, unit);
    });
    if (solver) sums[block].fragile = solver->finish();
  });

  BlockSums& all = sums[0];
  for (Index block = 1; block < blocks.count; ++block) all.merge(sums[block]);
  std::sort(all.fragile.begin(), all.fragile.end());
  return {all.pairs.finish(all.residual_squares, std::move(degrees)),
          all.units.total(),
          all.firsts.total(),
          all.seconds.total(),
          {std::move(shifts), std::move(all.fragile)}};
}

}  // namespace dyadreg
