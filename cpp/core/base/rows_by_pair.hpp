#pragma once

#include "core/base/key_index.hpp"
#include "core/base/unit_index.hpp"

namespace dyadreg {

// The rows of some units' pairs with higher units, one pair after the other.
class RowsByPair {
 public:
  void clear() {
    rows.clear();
    ends.clear();
  }

  void add(const UnitIndex& index, Index unit, Index units) {
    const Index begin = index.begin(unit), end = index.begin(unit + 1);
    // A counting sort, by the partners themselves or else by their order of appearance.
    const bool is_dense = units - unit < 8 * (end - begin);
    if (!is_dense) partners_.reset(end - begin);
    keys_.resize(end - begin);
    for (Index entry = begin; entry < end; ++entry) {
      const Index partner = index.partner(entry) - unit;
      keys_[entry - begin] = partner <= 0 ? 0 : is_dense ? partner : 1 + partners_.number(partner);
    }
    cursors_.assign(is_dense ? units - unit : 1 + partners_.size(), 0);
    for (const Index key : keys_) ++cursors_[key];
    Index total = static_cast<Index>(rows.size());
    for (std::size_t key = 1; key < cursors_.size(); ++key) {
      const Index count = std::exchange(cursors_[key], total);
      if (count) ends.push_back(total += count);
    }
    rows.resize(total);
    for (Index entry = begin; entry < end; ++entry) {
      if (const Index key = keys_[entry - begin]) rows[cursors_[key]++] = index.row(entry);
    }
  }

  std::vector<Index> rows, ends;

 private:
  KeyIndex partners_;
  std::vector<Index> keys_, cursors_;
};

}  // namespace dyadreg
