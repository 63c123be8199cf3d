#include "core/sums/pair_table.hpp"

#include <cmath>
#include <numeric>
#include <optional>

#include "core/base/paths.hpp"
#include "core/sums/pair_tally.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

constexpr Index triangle(Index side) { return side * (side + 1) / 2; }

// Cuts the units into ranges that are the higher end of about equally many rows.
std::vector<Code> owner_bounds(const Dyads& dyads, Index count, Index owners) {
  std::vector<Code> bounds{0};
  if (owners > 1) {
    std::vector<Code> sample(2048);
    for (std::size_t k = 0; k < sample.size(); ++k) {
      // An irrational step cannot fall into rhythm with sorted rows.
      const double fraction = std::fmod(static_cast<double>(k) * 0.6180339887498949, 1.0);
      const Index row = static_cast<Index>(fraction * static_cast<double>(count - 1));
      sample[k] = std::max(dyads.first[row], dyads.second[row]);
    }
    std::sort(sample.begin(), sample.end());
    for (Index owner = 1; owner < owners; ++owner) {
      bounds.push_back(sample[sample.size() * owner / owners]);
    }
  }
  bounds.push_back(static_cast<Code>(dyads.units));
  return bounds;
}

// Lists the rows of [begin, end) whose higher unit is in [from, to), and returns their number.
Index select_rows(const Dyads& dyads, Index begin, Index end, Code from, Code to, Index* out) {
  constexpr Index kGroup = 32;
  const Code *first = dyads.first, *second = dyads.second;
  const auto is_owned = [=](Index n) {
    const Code i = first[n], j = second[n];
    return static_cast<unsigned>(std::max(i, j) - from) < static_cast<unsigned>(to - from);
  };
  Index count = 0, n = begin;
  // In sorted data most groups are all in or all out, which vector instructions see at once.
  for (; n + kGroup <= end; n += kGroup) {
    int hits = 0;
    for (Index k = 0; k < kGroup; ++k) hits += is_owned(n + k);
    if (hits == kGroup) {
      std::iota(out + count, out + count + kGroup, n);
      count += kGroup;
    } else if (hits) {
      for (Index k = n; k < n + kGroup; count += is_owned(k++)) out[count] = k;
    }
  }
  for (; n < end; count += is_owned(n++)) out[count] = n;
  return count;
}

template <class T>
void enlarge(Array<T>& table) {
  Array<T> larger = Array<T>::zeros(2 * table.rows, table.cols);
  std::copy(table.begin(), table.end(), larger.data);
  table = std::move(larger);
}

}  // namespace

PairTable::PairTable(Index units, Index width, bool directed, bool dense, Index to)
    : units_(units),
      width_(width),
      dense_count_(triangle(to)),
      directed_(directed),
      dense_(dense),
      sums_(Matrix::zeros(dense ? dense_count_ : 64, directions() * padded(width))),
      rows_(Array<std::int64_t>::zeros(sums_.rows, 2)),
      squares_(Matrix::zeros(units)) {}

TableTotals PairTable::sum_all(const Rows& rows, const Dyads& dyads, MatrixView coef, bool directed,
                               const Team& team) {
  constexpr Index kSliceDoubles = Index{1} << 18, kWellUsed = 16;
  const Index places = triangle(dyads.units), width = rows.width();
  // Each slice costs a scan of the ids.
  const Blocks slices = Blocks::of(places, kSliceDoubles / padded(width) + 1,
                                   rows.count < kWellUsed * places ? 16 : 1);
  if (slices.count == 1) {
    PairTable table(dyads.units, width, directed, true);
    table.add_rows(rows, dyads, coef, team);
    return table.totals(team);
  }
  note_path(Path::kSlicedPairs);
  const auto bound = [&](Index slice) {
    const double share = static_cast<double>(slice) / static_cast<double>(slices.count);
    return static_cast<Code>(std::sqrt(share) * static_cast<double>(dyads.units));
  };
  const Matrix padded_coef = pad_vector(coef);
  std::vector<TableTotals> parts(slices.count);
  // A thread keeps its table from slice to slice, since fresh memory costs as much as the sums.
  std::vector<std::optional<PairTable>> tables(team.threads);
  team.for_each(slices.count, [&](Index slice, int worker) {
    const Code from = bound(slice), to = bound(slice + 1);
    if (!tables[worker]) tables[worker] = PairTable(dyads.units, width, directed, true, 0);
    PairTable& table = *tables[worker];
    table.clear_for(from, to);
    table.add_owned_rows(rows, dyads, padded_coef.data, nullptr, from, to, team);
    parts[slice] = table.totals(team.alone());
  });
  for (Index slice = 1; slice < slices.count; ++slice) {
    parts[0].pairs.merge(parts[slice].pairs);
    parts[0].unit_sums += parts[slice].unit_sums;
  }
  return std::move(parts[0]);
}

void PairTable::clear_for(Index from, Index to) {
  first_place_ = triangle(from);
  const Index count = triangle(to) - first_place_;
  if (count > sums_.rows) {
    // Slices differ by less than two units' pairs.
    sums_ = Matrix::unset(count + 4 * units_, sums_.cols);
    rows_ = Array<std::int64_t>::unset(sums_.rows, 2);
  }
  std::fill_n(sums_.data, count * sums_.cols, 0.0);
  std::fill(rows_.begin(), rows_.end(), 0);
  std::fill(squares_.begin(), squares_.end(), 0.0);
  dense_count_ = count;
}

Index PairTable::place(Code low, Code high) {
  if (dense_) return triangle(high) + low - first_place_;
  const Index number = index_.number(high * std::int64_t{units_} + low);
  if (number == sums_.rows) {
    enlarge(sums_);
    enlarge(rows_);
  }
  return number;
}

// Calls visit(place, low, high) for the pairs that have rows.
template <class Visit>
void PairTable::for_each_pair(Index begin, Index end, const Visit& visit) const {
  Index high = 0;
  for (Index at = begin; at < end; ++at) {
    if (!rows_(at, 0) && !rows_(at, 1)) continue;
    if (dense_) {
      while (triangle(high + 1) <= first_place_ + at) ++high;
      visit(at, first_place_ + at - triangle(high), high);
    } else {
      visit(at, static_cast<Index>(index_.key(at) % units_),
            static_cast<Index>(index_.key(at) / units_));
    }
  }
}

void PairTable::add_rows(const Rows& rows, const Dyads& dyads, MatrixView coef, const Team& team) {
  Array<Index> places;
  if (!dense_) {
    places = Array<Index>::unset(rows.count);
    for (Index n = 0; n < rows.count; ++n) {
      if (n % 65536 == 0) team.check();
      const auto [low, high] = std::minmax(dyads.first[n], dyads.second[n]);
      places[n] = place(low, high);
    }
  }
  // Each pair has one owner, who meets its rows in order. No copy of the table is needed, and the
  // sums are the same however the owners are drawn.
  const Index owners = std::clamp<Index>(rows.count / 8192, 1, team.threads);
  const std::vector<Code> bounds = owner_bounds(dyads, rows.count, owners);
  const Matrix padded_coef = pad_vector(coef);
  team.for_each(owners, [&](Index owner, int) {
    add_owned_rows(rows, dyads, padded_coef.data, places.data, bounds[owner], bounds[owner + 1],
                   team);
  });
}

void PairTable::add_owned_rows(const Rows& rows, const Dyads& dyads, const double* coef,
                               const Index* places, Code from, Code to, const Team& team) {
  constexpr Index kChunk = 8192, kAhead = 24;
  Tile tile(rows);
  auto owned = Array<Index>::unset(std::min(2 * kChunk, rows.count) + kAhead);
  auto slots = Array<Index>::unset(owned.rows);  // twice the place, plus the direction
  auto highs = Array<Code>::unset(owned.rows);
  const Code *first = dyads.first, *second = dyads.second;
  for (Index next = 0; next < rows.count;) {
    team.check();
    Index count = 0;
    for (; next < rows.count && count < kChunk; next += kChunk) {
      count +=
          select_rows(dyads, next, std::min(next + kChunk, rows.count), from, to, &owned[count]);
    }
    for (Index k = 0; k < count; ++k) {
      const Index n = owned[k];
      const Code i = first[n], j = second[n];
      highs[k] = std::max(i, j);
      const Index at = places ? places[n] : triangle(highs[k]) + std::min(i, j) - first_place_;
      slots[k] = 2 * at + (i > j);
    }
    std::fill_n(&slots[count], kAhead, 0);
    std::fill_n(&owned[count], kAhead, 0);

    for (Index at = 0; at < count; at += tile.capacity()) {
      const Index taken = std::min(tile.capacity(), count - at);
      const Index* numbers = &owned[at];
      const bool verbatim = tile.is_verbatim();
      if (!verbatim) tile.fill(taken, count - at, [numbers](Index n) { return numbers[n]; });
      with_constant(tile.stride(), [&](auto stride) {
        const int shift = directed_ ? 0 : 1;
        const Index* slot = &slots[at];
        const Column source{tile.source(0), tile.source_stride()}, y = rows.y;
        const double* copies = tile.x(0);
        double *sums = sums_.data, *squares = squares_.data;
        std::int64_t* counts = rows_.data;
        for (Index n = 0; n < taken; ++n) {
          const double* later = sums + (slot[n + kAhead] >> shift) * stride;
          for (Index k = 0; k < stride; k += 8) prefetch(later + k);
          prefetch(counts + slot[n + kAhead]);
          if (verbatim) {
            prefetch_row(&source[numbers[n + kAhead]], stride);
            prefetch(&y[numbers[n + kAhead]]);
          }
          const double* x = verbatim ? &source[numbers[n]] : copies + n * stride;
          const double residual = (verbatim ? y[numbers[n]] : tile.y(n)) - dot(x, coef, stride);
          add_scaled(sums + (slot[n] >> shift) * stride, x, residual, stride);
          squares[highs[at + n]] += residual * residual;
          ++counts[slot[n]];
        }
      });
    }
  }
}

void PairTable::add_records(View<const std::int64_t> counts, MatrixView sums) {
  for (Index n = 0; n < counts.rows; ++n) {
    const Index at = place(static_cast<Code>(counts(n, 0)), static_cast<Code>(counts(n, 1)));
    rows_(at, 0) += counts(n, 2);
    rows_(at, 1) += counts(n, 3);
    for (Index way = 0; way < directions(); ++way) {
      for (Index k = 0; k < width_; ++k) {
        sums_(at, way * padded(width_) + k) += sums(n, way * width_ + k);
      }
    }
  }
}

PairRecords PairTable::records() const {
  Index count = 0;
  for_each_pair(0, pair_count(), [&](Index, Index, Index) { ++count; });
  // No padding, since the receiver's registers may be of another width.
  PairRecords out{Array<std::int64_t>::unset(count, 4),
                  Matrix::unset(count, directions() * width_)};
  count = 0;
  for_each_pair(0, pair_count(), [&](Index at, Index low, Index high) {
    const std::int64_t record[] = {low, high, rows_(at, 0), rows_(at, 1)};
    std::copy_n(record, 4, out.counts.row(count));
    for (Index way = 0; way < directions(); ++way) {
      std::copy_n(&sums_(at, way * padded(width_)), width_, &out.sums(count, way * width_));
    }
    ++count;
  });
  return out;
}

double PairTable::residual_squares() const {
  return std::accumulate(squares_.begin(), squares_.end(), 0.0);
}

TableTotals PairTable::totals(const Team& team) const {
  const Index stride = padded(width_), parts = directed_ ? 3 : 1;
  // A unit's record is its sums, then its three degrees, which doubles hold exactly.
  const Index degrees_at = parts * stride;
  Matrix records = Matrix::zeros(units_, degrees_at + padded(kEnds));
  const Blocks blocks = Blocks::of(pair_count(), 4096 + 16 * (units_ + width_));
  std::vector<PairTally> tallies;
  for (Index block = 0; block < blocks.count; ++block) tallies.emplace_back(width_, directed_);

  sum_blocks(team, blocks, records, [&](Index begin, Index end, double* out) {
    PairTally& tally = tallies[blocks.block_at(begin)];
    with_constant(stride, [&](auto length) {
      for_each_pair(begin, end, [&](Index at, Index low, Index high) {
        if (at % 4096 == 0) team.check();
        const double* whole = tally.add(length, sums_.row(at), rows_.row(at), low == high);
        double* ends[] = {out + low * records.cols, out + high * records.cols};
        add_scaled(ends[0], whole, 1, length);
        if (low != high) add_scaled(ends[1], whole, 1, length);
        for (Index way = 0; way < 2; ++way) {
          double *sender = ends[way], *receiver = ends[1 - way];
          const double count = static_cast<double>(rows_(at, way));
          sender[degrees_at + (low == high ? kBoth : kFirst)] += count;
          if (low != high) receiver[degrees_at + kSecond] += count;
          if (!directed_) continue;
          add_scaled(sender + stride, sums_.row(at) + way * stride, 1, stride);
          add_scaled(receiver + 2 * stride, sums_.row(at) + way * stride, 1, stride);
        }
      });
    });
  });
  for (Index block = 1; block < blocks.count; ++block) tallies[0].merge(tallies[block]);

  auto degrees = Array<std::int64_t>::unset(units_, kEnds);
  Matrix unit_sums = Matrix::unset(units_, parts * width_);
  for (Index unit = 0; unit < units_; ++unit) {
    for (Index end = 0; end < kEnds; ++end) {
      degrees(unit, end) = static_cast<std::int64_t>(records(unit, degrees_at + end));
    }
    for (Index part = 0; part < parts; ++part) {
      std::copy_n(&records(unit, part * stride), width_, &unit_sums(unit, part * width_));
    }
  }
  return {tallies[0].finish(residual_squares(), std::move(degrees)), std::move(unit_sums)};
}

}  // namespace dyadreg
