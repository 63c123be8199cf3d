// Numbers 64-bit keys 0, 1, 2, ... in the order they are first seen. It is a flat table, because
// a node for each key would cost more than the sums that it indexes.
#pragma once

#include <vector>

#include "core/base/array.hpp"

namespace dyadreg {

class KeyIndex {
 public:
  KeyIndex() { reset(0); }

  // Forgets every key, and makes room for `expected` new ones.
  void reset(Index expected) {
    keys_.clear();
    bits_ = 4;
    while ((Index{1} << bits_) < 4 * expected) ++bits_;
    slots_.assign(std::size_t{1} << bits_, kEmpty);
  }

  Index number(std::int64_t key) {
    Index& slot = slot_of(key);
    if (slot != kEmpty) return slot;
    slot = size();
    keys_.push_back(key);
    if (2 * keys_.size() > slots_.size()) grow();
    return size() - 1;
  }

  Index size() const { return static_cast<Index>(keys_.size()); }
  std::int64_t key(Index number) const { return keys_[number]; }

 private:
  static constexpr Index kEmpty = -1;

  Index& slot_of(std::int64_t key) {
    const std::uint64_t bits = static_cast<std::uint64_t>(key);
    std::size_t at = ((bits ^ (bits >> 29)) * 0x9E3779B97F4A7C15u) >> (64 - bits_);
    while (slots_[at] != kEmpty && keys_[slots_[at]] != key) at = (at + 1) & (slots_.size() - 1);
    return slots_[at];
  }

  void grow() {
    slots_.assign(std::size_t{1} << ++bits_, kEmpty);
    for (Index number = 0; number < size(); ++number) slot_of(keys_[number]) = number;
  }

  int bits_ = 0;
  std::vector<Index> slots_;
  std::vector<std::int64_t> keys_;
};

}  // namespace dyadreg
