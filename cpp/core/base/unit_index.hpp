// For each unit, the rows that touch it, in their order. A self row is listed once.
#pragma once

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"

namespace dyadreg {

// Calls fill(first, end) for ranges of keys, whose entries start at `starts`. In memory one range
// has them all. On disk each is a small part, since writes that jump about a file would each cost a
// block.
template <class Fill>
void for_key_ranges(View<const Index> starts, const Space& space, const Fill& fill) {
  const Index keys = starts.rows - 1, least = static_cast<Index>(space.least_bytes);
  if (!space.is_disk()) return fill(Index{0}, keys);
  const Index most = std::max(2 * least, starts[keys] / 16);
  for (Index first = 0, end = 0; first < keys; first = end) {
    while (end < keys && (end == first || starts[end + 1] - starts[first] <= most)) ++end;
    fill(first, end);
  }
}

class UnitIndex {
 public:
  // If `by_lower`, a row is listed only for the lower of its units.
  UnitIndex(const Dyads& dyads, Index count, const Team& team, const Space& space = {},
            bool by_lower = false);

  // The unit's entries are begin(unit), ..., begin(unit + 1) - 1.
  Index begin(Index unit) const { return starts_[unit]; }
  Index degree(Index unit) const { return starts_[unit + 1] - starts_[unit]; }
  Index size() const { return entries_.rows; }
  Index unit_at(Index entry) const {
    return std::lower_bound(starts_.begin(), starts_.end() - 1, entry) - starts_.begin();
  }

  Index row(Index entry) const { return static_cast<Index>(entries_[entry] >> row_shift_); }
  Index partner(Index entry) const {
    return static_cast<Index>((entries_[entry] & ((std::uint64_t{1} << row_shift_) - 1)) >> 1);
  }
  bool is_second(Index entry) const { return entries_[entry] & 1; }

 private:
  // An entry carries its partner, which saves a random read of the codes for each visit.
  Array<std::uint64_t> entries_;
  Array<Index> starts_;
  int row_shift_ = 1;
};

}  // namespace dyadreg
