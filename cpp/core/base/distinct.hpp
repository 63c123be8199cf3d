// Codes ids of any type by hashing. Each thread numbers the ids of its own rows, and the codes are
// then the ids' ranks, so they do not depend on who met them first.
#pragma once

#include <limits>
#include <stdexcept>
#include <vector>

#include "core/base/lanes.hpp"
#include "core/base/parallel.hpp"

namespace dyadreg {

// An id itself if it fits, and otherwise its hash.
struct IdKey {
  static constexpr std::uint32_t kMissing = ~0u;
  std::uint64_t bits;
  std::uint32_t length;  // in bytes
};

template <class Value>
class DistinctIds {
 public:
  static constexpr Index kBatch = 64;

  DistinctIds() { resize(10); }

  void number(const IdKey* keys, const Value* ids, Index count, Code* out) {
    // A small table is kept sparse, since a probe that collides is a branch that is mispredicted.
    while ((bits_ < 14 ? 8 : 2) * (values.size() + kBatch) > slots_.size()) resize(bits_ + 1);
    for (Index n = 0; bits_ > 14 && n < count; ++n) prefetch(&slots_[home(keys[n].bits)]);
    for (Index n = 0; n < count; ++n) {
      const Slot& first = slots_[home(keys[n].bits)];
      const bool is_found = (first.bits == keys[n].bits) & (first.length == keys[n].length);
      out[n] = is_found && (first.length <= 8 || values[first.number] == ids[n])
                   ? first.number
                   : probe(keys[n], ids[n]);
    }
  }

  std::vector<Value> values;

 private:
  struct Slot {
    std::uint64_t bits = 0;
    std::uint32_t length = IdKey::kMissing - 1;
    Code number = -1;
  };

  std::size_t home(std::uint64_t bits) const {
    return ((bits ^ (bits >> 29)) * 0x9E3779B97F4A7C15u) >> (64 - bits_);
  }

  Code probe(IdKey key, const Value& value) {
    if (key.length == IdKey::kMissing) return -1;
    for (std::size_t at = home(key.bits);; at = (at + 1) & (slots_.size() - 1)) {
      Slot& slot = slots_[at];
      if (slot.number < 0) {
        if (values.size() == std::numeric_limits<Code>::max())
          throw std::length_error("more than 2^31 distinct ids");
        slot = {key.bits, key.length, static_cast<Code>(values.size())};
        values.push_back(value);
        return slot.number;
      }
      const bool may_match = slot.bits == key.bits && slot.length == key.length;
      if (may_match && (key.length <= 8 || values[slot.number] == value)) return slot.number;
    }
  }

  void resize(int bits) {
    bits_ = bits;
    for (const Slot& slot : std::exchange(slots_, std::vector<Slot>(std::size_t{1} << bits))) {
      if (slot.number < 0) continue;
      std::size_t at = home(slot.bits);
      while (slots_[at].number >= 0) at = (at + 1) & (slots_.size() - 1);
      slots_[at] = slot;
    }
  }

  int bits_ = 0;
  std::vector<Slot> slots_;
};

// Fills the columns of codes, with -1 for a missing id, and returns the distinct ids in order.
// read(column, first, most, keys, values) gives the next few ids and returns their number.
// ordering(tables) returns a function from an id to a number that orders it but for ties.
template <class Value, class Read, class Ordering>
std::vector<Value> code_by_hashing(const std::vector<View<Code>>& columns, const Read& read,
                                   const Ordering& ordering, const Team& team) {
  using Table = DistinctIds<Value>;
  const Index workers = std::clamp<Index>(columns[0].rows >> 15, 1, std::min(team.threads, 16));
  std::vector<Table> tables(workers);
  team.for_each(workers, [&](Index worker, int) {
    IdKey keys[Table::kBatch];
    Value values[Table::kBatch];
    Index batches = 0;
    for (std::size_t c = 0; c < columns.size(); ++c) {
      const Blocks parts{columns[c].rows, workers};
      for (Index at = parts.begin(worker), end = parts.end(worker), count; at < end; at += count) {
        if (++batches % 1024 == 0) team.check();
        count = read(c, at, std::min(Table::kBatch, end - at), keys, values);
        tables[worker].number(keys, values, count, &columns[c][at]);
      }
    }
  });

  struct Entry {
    std::uint64_t order;
    Code worker, number;
  };
  const auto value_of = [&](const Entry& entry) {
    return tables[entry.worker].values[entry.number];
  };
  const auto precedes = [&](const Entry& a, const Entry& b) {
    return a.order != b.order ? a.order < b.order : value_of(a) < value_of(b);
  };
  std::vector<Index> starts{0};
  for (const Table& table : tables)
    starts.push_back(starts.back() + static_cast<Index>(table.values.size()));
  auto entries = Array<Entry>::unset(starts.back());
  const auto order_of = ordering(tables);
  team.for_each(workers, [&](Index worker, int) {
    Entry* own = entries.data + starts[worker];
    Code count = 0;
    for (const Value& value : tables[worker].values) {
      own[count] = {order_of(value), static_cast<Code>(worker), count};
      ++count;
    }
    std::sort(own, own + count, precedes);
  });
  for (Index span = 1; span < workers; span *= 2) {
    team.for_each((workers + span - 1) / (2 * span), [&](Index pair, int) {
      const auto at = [&](Index part) {
        return entries.data + starts[std::min((2 * pair + part) * span, workers)];
      };
      std::inplace_merge(at(0), at(1), at(2), precedes);
    });
  }

  std::vector<Value> distinct;
  auto ranks = Array<Code>::unset(entries.rows);
  for (Index at = 0; at < entries.rows; ++at) {
    if (!at || precedes(entries[at - 1], entries[at])) distinct.push_back(value_of(entries[at]));
    ranks[starts[entries[at].worker] + entries[at].number] = static_cast<Code>(distinct.size() - 1);
  }
  if (distinct.size() > std::numeric_limits<Code>::max())
    throw std::length_error("more than 2^31 distinct ids");
  team.for_each(workers, [&](Index worker, int) {
    const Code* rank = ranks.data + starts[worker];
    for (const View<Code>& column : columns) {
      const Blocks parts{column.rows, workers};
      for (Index n = parts.begin(worker), end = parts.end(worker); n < end; ++n) {
        if (column[n] >= 0) column[n] = rank[column[n]];
      }
    }
  });
  return distinct;
}

}  // namespace dyadreg
