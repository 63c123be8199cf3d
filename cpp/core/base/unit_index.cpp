#include "core/base/unit_index.hpp"

#include <stdexcept>

#include "core/base/lanes.hpp"

namespace dyadreg {

UnitIndex::UnitIndex(const Dyads& dyads, Index count, const Team& team, const Space& space,
                     bool by_lower)
    : starts_(Array<Index>::unset(dyads.units + 1)) {
  while ((Index{1} << (row_shift_ - 1)) < dyads.units) ++row_shift_;
  if (static_cast<std::uint64_t>(count) >> (64 - row_shift_)) {
    throw std::length_error("too many rows and units to index");
  }
  // A counting sort gives the same order for any blocks, so these may follow the threads.
  const Blocks blocks{count, std::clamp<Index>(count / (8192 + 2 * dyads.units), 1, team.threads)};
  auto cursors = Array<Index>::zeros(blocks.count, round_up(dyads.units, 16));
  const Code *first = dyads.first, *second = dyads.second;
  constexpr Index kAhead = 16, kChunk = 1 << 16;

  team.for_each(blocks.count, [&](Index block, int) {
    Index* counts = cursors.row(block);
    for (Index n = blocks.begin(block), end = blocks.end(block); n < end; ++n) {
      if (n % kChunk == 0) team.check();
      if (by_lower) {
        ++counts[std::min(first[n], second[n])];
        continue;
      }
      ++counts[first[n]];
      counts[second[n]] += first[n] != second[n];
    }
  });
  Index total = 0;
  for (Index unit = 0; unit < dyads.units; ++unit) {
    starts_[unit] = total;
    for (Index block = 0; block < blocks.count; ++block) {
      total += std::exchange(cursors(block, unit), total);
    }
  }
  starts_[dyads.units] = total;

  entries_ = Array<std::uint64_t>::unset(total, 1, space);
  const auto fill = [&](bool fetches_ahead, const auto& is_wanted) {
    team.for_each(blocks.count, [&](Index block, int) {
      Index* next = cursors.row(block);
      std::uint64_t* entries = entries_.data;
      const int shift = row_shift_;
      for (Index n = blocks.begin(block), end = blocks.end(block); n < end; ++n) {
        if (n % kChunk == 0) team.check();
        const std::uint64_t row = static_cast<std::uint64_t>(n) << shift;
        if (by_lower) {
          const Code lower = std::min(first[n], second[n]);
          const std::uint64_t higher = std::max(first[n], second[n]);
          if (is_wanted(lower)) entries[next[lower]++] = row | higher << 1 | (lower != first[n]);
          continue;
        }
        if (n + 2 * kAhead < end && fetches_ahead) {
          for (const Code* codes : {first, second}) {
            prefetch(&next[codes[n + 2 * kAhead]]);
            prefetch(entries + next[codes[n + kAhead]]);
          }
        }
        const std::uint64_t i = first[n], j = second[n];
        if (is_wanted(first[n])) entries[next[i]++] = row | j << 1;
        if (i != j && is_wanted(second[n])) entries[next[j]++] = row | i << 1 | 1;
      }
    });
  };
  for_key_ranges(starts_, space, [&](Index from, Index to) {
    if (to - from == dyads.units) return fill(true, [](Code) { return true; });
    fill(false, [from, to](Code unit) { return unit >= from && unit < to; });
  });
}

}  // namespace dyadreg
