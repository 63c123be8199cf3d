#include "core/base/codes.hpp"

#include <limits>
#include <mutex>

#include "core/base/distinct.hpp"

namespace dyadreg {
namespace {

constexpr Index kMostCodes = std::numeric_limits<Code>::max();

struct Extent {
  std::int64_t low = std::numeric_limits<std::int64_t>::max();
  std::int64_t high = std::numeric_limits<std::int64_t>::min();
};

std::uint64_t distance(std::int64_t from, std::int64_t to) {
  return static_cast<std::uint64_t>(to) - static_cast<std::uint64_t>(from);
}

// Writes id - base as a provisional code and marks it as seen, for the ids that fall inside `seen`.
// Returns the extent of the ids that do not.
template <class Id>
Extent mark_window(const std::vector<Strided<Id>>& columns, std::int64_t base, View<Code> codes,
                   View<std::atomic<char>> seen, Index& highest, const Team& team) {
  Extent outside;
  std::mutex lock;
  for_ranges(team, codes.cols, [&](Index begin, Index end) {
    Extent missed;
    std::uint64_t top = 0;
    const std::uint64_t window = static_cast<std::uint64_t>(seen.rows);
    std::atomic<char>* marks = seen.data;
    for (Index c = 0; c < codes.rows; ++c) {
      const Strided<Id> ids = columns[c];
      Code* out = codes.row(c);
      for (Index n = begin; n < end; ++n) {
        const std::uint64_t place = distance(base, ids[n]);
        out[n] = static_cast<Code>(place);
        if (place >= window) {
          missed = {std::min<std::int64_t>(missed.low, ids[n]),
                    std::max<std::int64_t>(missed.high, ids[n])};
        } else if (!marks[place].load(std::memory_order_relaxed)) {
          marks[place].store(1, std::memory_order_relaxed);
          top = std::max(top, place);
        }
      }
    }
    const std::lock_guard<std::mutex> guard(lock);
    outside = {std::min(outside.low, missed.low), std::max(outside.high, missed.high)};
    highest = std::max(highest, static_cast<Index>(top));
  });
  return outside;
}

void renumber(View<Code> codes, View<const Code> final_code, const Team& team) {
  for_ranges(team, codes.size(), [&](Index begin, Index end) {
    for (Index n = begin; n < end; ++n) codes[n] = final_code[codes[n]];
  });
}

Array<std::int64_t> close_gaps(View<std::atomic<char>> seen, std::int64_t base, View<Code> codes,
                               const Team& team) {
  Index distinct = 0;
  for (const auto& mark : seen) distinct += mark.load(std::memory_order_relaxed);
  auto values = Array<std::int64_t>::unset(distinct);
  auto final_code = Array<Code>::unset(seen.rows);
  for (Index place = 0, code = 0; place < seen.rows; ++place) {
    final_code[place] = static_cast<Code>(code);
    if (seen[place].load(std::memory_order_relaxed)) values[code++] = base + place;
  }
  if (distinct < seen.rows) renumber(codes, final_code, team);
  return values;
}

template <class Id>
Array<std::int64_t> code_scattered(const std::vector<Strided<Id>>& columns, View<Code> codes,
                                   const Team& team) {
  std::vector<View<Code>> by_column;
  for (Index c = 0; c < codes.rows; ++c) by_column.push_back({codes.row(c), codes.cols});
  const auto read = [&](std::size_t column, Index row, Index count, IdKey* keys,
                        std::int64_t* ids) {
    for (Index n = 0; n < count; ++n) {
      ids[n] = columns[column][row + n];
      keys[n] = {static_cast<std::uint64_t>(ids[n]), 8};
    }
    return count;
  };
  const auto ordering = [](const auto&) {
    return [](std::int64_t id) { return distance(std::numeric_limits<std::int64_t>::min(), id); };
  };
  const std::vector<std::int64_t> ids =
      code_by_hashing<std::int64_t>(by_column, read, ordering, team);
  return Array<std::int64_t>::copy_of({ids.data(), static_cast<Index>(ids.size())});
}

}  // namespace

template <class Id>
Coding code_integers(const std::vector<Strided<Id>>& columns, Index count, const Team& team) {
  Coding coding{{}, Array<Code>::unset(static_cast<Index>(columns.size()), count)};
  // Most ids are small and not negative, so try that first and save a pass for their extent. The
  // window is sized by the rows, never by the largest id.
  const Index window = std::min(2 * count + 1024, kMostCodes);
  std::int64_t base = 0;
  const auto is_far = [&](Strided<Id> ids) {
    const auto [low, high] = std::minmax({ids[0], ids[count / 3], ids[count / 2], ids[count - 1]});
    return distance(low, high) >= static_cast<std::uint64_t>(window);
  };
  const bool is_scattered = count && std::any_of(columns.begin(), columns.end(), is_far);
  for (int attempt = 0; attempt < 2 && !is_scattered; ++attempt) {
    auto seen = Array<std::atomic<char>>::zeros(window);
    Index highest = 0;
    const Extent outside = mark_window(columns, base, coding.codes, seen, highest, team);
    if (outside.low > outside.high) {
      coding.values = close_gaps({seen.data, highest + 1}, base, coding.codes, team);
      return coding;
    }
    // The window must not wrap around the largest integer.
    if (distance(outside.low, outside.high) >= static_cast<std::uint64_t>(window)) break;
    base = std::min<std::int64_t>(outside.low, std::numeric_limits<std::int64_t>::max() - window);
  }
  coding.values = code_scattered(columns, coding.codes, team);
  return coding;
}

template Coding code_integers(const std::vector<Strided<std::int32_t>>&, Index, const Team&);
template Coding code_integers(const std::vector<Strided<std::int64_t>>&, Index, const Team&);

}  // namespace dyadreg
