#include "core/sums/unit_grams.hpp"

#include <numeric>

#include "core/base/paths.hpp"
#include "core/base/unit_index.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

// Adds a chunk of rows to its units' Grams, so that each Gram is loaded once a chunk, not once a
// row. After the units' own bins comes one for the second end of self rows, and one for all other
// units.
class ChunkByUnit {
 public:
  ChunkByUnit(const Rows& rows, const Dyads& dyads, Index first_unit, View<double> table,
              Index capacity, const Team& team)
      : team_(team),
        width_(rows.width()),
        batch_(rows_in_cache(padded(width_))),
        dyads_(dyads),
        first_unit_(static_cast<Code>(first_unit)),
        units_(static_cast<Code>(table.rows - kExtraGramRows)),
        table_(table),
        verbatim_(Tile(rows, 1).is_verbatim()),
        tile_(rows, verbatim_ ? batch_ : capacity),
        bins_(Array<Code>::unset(batch_)),
        waiting_(Array<Code>::unset(2 * capacity, 2)),
        ends_(Array<Code>::unset(units_ + 3)),
        sorted_(Array<const double*>::unset(2 * capacity)) {}

  void add(Index begin, Index count) {
    waiting_count_ = 0;
    for (Index at = 0; at < count; at += batch_) {
      const Index taken = std::min(batch_, count - at);
      const Index place = verbatim_ ? 0 : at;
      tile_.fill_range(begin + at, taken, place);
      tile_.add_moment(place, taken, table_.row(units_ + 1));
      for (const bool second : {false, true}) {
        find_bins(begin + at, taken, second);
        add_runs(at, place, taken, begin + at + taken);
      }
    }
    sort_waiting(verbatim_ ? tile_.source(begin) : tile_.x(0),
                 verbatim_ ? tile_.source_stride() : tile_.stride());
    add_sorted();
  }

 private:
  void find_bins(Index begin, Index count, bool second) {
    const Code *own = (second ? dyads_.second : dyads_.first) + begin,
               *first = dyads_.first + begin;
    const Code offset = first_unit_, units = units_;
    Code* bins = bins_.data;
    for (Index n = 0; n < count; ++n) {
      const Code place = own[n] - offset;
      const Code bin = ((place >= 0) & (place < units)) ? place : units + 1;
      bins[n] = (second & (own[n] == first[n])) ? units : bin;
    }
  }

  // Sorted data has long runs of one unit, which go in while they are in cache. The rest wait.
  void add_runs(Index at, Index place, Index count, Index next_row) {
    constexpr Index kLongRun = 8;
    const Code* bins = bins_.data;
    Index n = 0;
    while (n + kLongRun <= count && bins[n] == bins[n + kLongRun - 1]) {
      const Index end =
          std::find_if(bins + n, bins + count, [&](Code b) { return b != bins[n]; }) - bins;
      if (end - n < kLongRun) break;
      note_path(Path::kLongRuns);
      if (bins[n] <= units_)
        add_outer(tile_.rows_requesting(place + n, end - n, next_row + n), end - n, width_,
                  table_.row(bins[n]));
      n = end;
    }
    Code* out = waiting_.row(waiting_count_);
    waiting_count_ += count - n;
    for (; n < count; ++n) {
      *out++ = bins[n];
      *out++ = static_cast<Code>(at + n);
    }
  }

  void sort_waiting(const double* rows, Index stride) {
    const Index count = waiting_count_;
    const Code* waiting = waiting_.data;
    const double** sorted = sorted_.data;
    Code* ends = ends_.data;
    std::fill(ends_.begin(), ends_.end(), 0);
    for (Index n = 0; n < count; ++n) ++ends[waiting[2 * n] + 1];
    std::partial_sum(ends_.begin(), ends_.end(), ends);
    for (Index n = 0; n < count; ++n)
      sorted[ends[waiting[2 * n]]++] = rows + waiting[2 * n + 1] * stride;
  }

  void add_sorted() {
    const Index stride = tile_.stride(), total = ends_[units_];
    const double* const* sorted = sorted_.data;
    for (Index bin = 0, from = 0; bin <= units_; from = ends_[bin++]) {
      if (bin % 256 == 0) team_.check();
      for (Index at = from; at < ends_[bin]; at += batch_) {
        const Index taken = std::min<Index>(batch_, ends_[bin] - at);
        const auto listed = [rows = sorted + at](Index n) { return rows[n]; };
        const Index next = std::min(at + taken, total - taken);
        add_outer(RequestingRows(listed, sorted + next, stride), taken, width_, table_.row(bin));
      }
    }
  }

  const Team& team_;
  Index width_, batch_;
  Dyads dyads_;
  Code first_unit_, units_;
  View<double> table_;
  bool verbatim_;  // then waiting rows are read again where they lie, and the tile is one batch
  Tile tile_;
  Array<Code> bins_, waiting_,
      ends_;  // `waiting_` has a bin and a place in the tile for each entry
  Index waiting_count_ = 0;
  Array<const double*> sorted_;
};

// Pairs are taken in squares of so many units a side, whose Grams stay in cache together.
constexpr Index kSquare = 8;
constexpr Index kWideRow = 48;

// Where arithmetic dominates and pairs repeat, it pays to sort the rows by pair: each row is then
// multiplied out once, for both its units, and not once for each.
void add_by_pair(const Rows& rows, const Dyads& dyads, View<double> table, Blocks row_blocks,
                 const Team& team) {
  note_path(Path::kGramsByPair);
  const Index squares = round_up(dyads.units, kSquare) / kSquare;
  auto keys = Array<Code>::unset(rows.count);
  for_ranges(team, rows.count, [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) {
      const Index low = std::min(dyads.first[n], dyads.second[n]),
                  high = std::max(dyads.first[n], dyads.second[n]);
      const Index square = high / kSquare * squares + low / kSquare;
      keys[n] = static_cast<Code>((square * kSquare + high % kSquare) * kSquare + low % kSquare);
    }
  });
  // With the key at both ends, the index lists each row once, under its key.
  const UnitIndex index({keys.data, keys.data, squares * squares * kSquare * kSquare}, rows.count,
                        team);

  sum_blocks(team, row_blocks, table, [&](Index begin, Index end, double* out) {
    Tile tile(rows);
    for (Index at = begin, count = 0, tiles = 0; at < end; at += count) {
      if (++tiles % 64 == 0) team.check();
      count = std::min({tile.capacity(), end - at, index.begin(index.partner(at) + 1) - at});
      const Index i = dyads.first[index.row(at)], j = dyads.second[index.row(at)];
      const Index next = std::min(at + count, rows.count - count);
      tile.fill(count, 0, [&](Index n) { return index.row(at + n); });
      tile.add_moment(0, count, out + (dyads.units + 1) * table.cols);
      tile.add_gram_requesting(
          count, [&](Index n) { return index.row(next + n); }, out + i * table.cols,
          ((i == j ? dyads.units : j) - i) * table.cols);
    }
  });
}

}  // namespace

Index unit_gram_size(Index width) { return packed_size(width); }

std::vector<Index> unit_gram_places(Index width) {
  std::vector<Index> places;
  for_each_packed(width, [&](Index, Index, Index at) { places.push_back(at); });
  return places;
}

Matrix unit_gram_table(Index units, Index width) {
  return Matrix::zeros(units + kExtraGramRows, packed_size(width));
}

void add_unit_grams(const Rows& rows, const Dyads& dyads, Index first_unit, View<double> table,
                    const Team& team) {
  const Index stride = padded(rows.width()), units = table.rows - kExtraGramRows;
  // Each block fills a table of its own, which must be cheap beside the block's rows.
  const Blocks blocks = Blocks::of(rows.count, 4096 + 8 * table.size() / stride);
  const bool pairs_repeat =
      units == dyads.units && rows.count >= 3 * units * units && units < 32768;
  // Scattered rows are cheap to fetch only if each is in one piece.
  if (pairs_repeat && stride >= kWideRow && Tile(rows, 1).is_row_major())
    return add_by_pair(rows, dyads, table, blocks, team);
  // Sixteen rows a unit repay loading its Gram, but a chunk should also stay in the last cache.
  const Index in_cache = std::clamp<Index>((Index{1} << 18) / stride, 4 * units, 16 * units);
  const Index chunk = 1024 + std::min(in_cache, (Index{1} << 22) / stride);
  sum_blocks(team, blocks, table, [&](Index begin, Index end, double* out) {
    ChunkByUnit chunks(rows, dyads, first_unit, {out, table.rows, table.cols},
                       std::min(chunk, end - begin), team);
    for (Index at = begin; at < end; at += chunk) chunks.add(at, std::min(chunk, end - at));
  });
}

NormalEquations normal_equations_of_table(MatrixView table, Index width) {
  // Every row is in two of the Grams, once the self rows' own is counted: Σ A_g = 2A.
  Matrix gram = Matrix::zeros(table.cols);
  for (Index r = 0; r + 1 < table.rows; ++r) add_scaled(gram.data, table.row(r), 0.5, table.cols);
  return {unpack(gram.data, width), Matrix::copy_of({table.row(table.rows - 1), width})};
}

}  // namespace dyadreg
