// Some rows of a column, on all threads.
#pragma once

#include <numeric>
#include <vector>

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

// The rows that are kept, which must be among the first 2³¹.
inline Array<Code> places_of(View<const bool> kept, const Team& team) {
  const Blocks blocks = Blocks::of(kept.rows, 1 << 16);
  std::vector<Index> starts(blocks.count + 1);
  team.for_each(blocks.count, [&](Index block, int) {
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(kept.data);
    Code count = 0;
    for (Index n = blocks.begin(block), end = blocks.end(block); n < end; ++n)
      count += bytes[n] != 0;
    starts[block + 1] = count;
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  auto places = Array<Code>::unset(starts.back());
  team.for_each(blocks.count, [&](Index block, int) {
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(kept.data);
    Code* out = places.data + starts[block];
    const Code* end = places.data + starts[block + 1];
    for (Index n = blocks.begin(block); out < end; out += bytes[n++] != 0)
      *out = static_cast<Code>(n);
  });
  return places;
}

template <class T>
Array<T> take(Strided<T> column, View<const Code> places, const Team& team) {
  auto taken = Array<T>::unset(places.rows);
  for_ranges(team, places.rows, [&, column, places](Index begin, Index end) {
    T* out = taken.data;
    for (Index n = begin; n < end; ++n) out[n] = column[places[n]];
  });
  return taken;
}

}  // namespace dyadreg
