#pragma once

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
    const Index before = static_cast<Index>(rows.size());
    if (units - unit < 8 * (end - begin)) {
      cursors_.assign(units - unit, 0);
      for (Index entry = begin; entry < end; ++entry) {
        ++cursors_[std::max<Index>(index.partner(entry) - unit, 0)];
      }
      Index total = before;
      for (Index partner = 1; partner < units - unit; ++partner) {
        const Index count = std::exchange(cursors_[partner], total);
        if (count) ends.push_back(total += count);
      }
      rows.resize(total);
      for (Index entry = begin; entry < end; ++entry) {
        const Index partner = index.partner(entry) - unit;
        if (partner > 0) rows[cursors_[partner]++] = index.row(entry);
      }
      return;
    }
    keyed_.clear();
    for (Index entry = begin; entry < end; ++entry) {
      if (index.partner(entry) > unit) keyed_.emplace_back(index.partner(entry), index.row(entry));
    }
    std::sort(keyed_.begin(), keyed_.end());
    for (std::size_t at = 0; at < keyed_.size(); ++at) {
      rows.push_back(keyed_[at].second);
      if (at + 1 == keyed_.size() || keyed_[at + 1].first != keyed_[at].first) {
        ends.push_back(static_cast<Index>(rows.size()));
      }
    }
  }

  std::vector<Index> rows, ends;

 private:
  std::vector<Index> cursors_;
  std::vector<std::pair<Index, Index>> keyed_;
};

}  // namespace dyadreg
