#include "core/base/structure.hpp"

namespace dyadreg {

bool determines(View<const Code> by, Index levels, View<const Code> codes) {
  std::vector<Code> seen(levels, -1);
  for (Index end = 0; end < by.rows; ++end) {
    const Code *keys = by.row(end), *values = codes.row(end % codes.rows);
    for (Index n = 0; n < by.cols; ++n) {
      Code& known = seen[keys[n]];
      if (known >= 0 && known != values[n]) return false;
      known = values[n];
    }
  }
  return true;
}

Array<bool> witnesses(View<const Code> codes) {
  Array<bool> kept = Array<bool>::zeros(codes.cols);
  for (Index by = 0; codes.cols && by < codes.rows; ++by) {
    const Code* keys = codes.row(by);
    const Index levels = *std::max_element(keys, keys + codes.cols) + 1;
    Array<Code> firsts = Array<Code>::unset(levels, codes.rows);
    // For each level, the codes that it may still determine. Its own bit shows that it was seen.
    std::vector<std::uint64_t> open(levels);
    for (Index n = 0; n < codes.cols; ++n) {
      std::uint64_t& own = open[keys[n]];
      if (own == std::uint64_t{1} << by) continue;
      std::uint64_t left = 0;
      for (Index k = 0; k < codes.rows; ++k) {
        if (!own) firsts(keys[n], k) = codes(k, n);
        left |= std::uint64_t{firsts(keys[n], k) == codes(k, n)} << k;
      }
      if (own) left &= own;
      kept[n] |= left != std::exchange(own, left);
    }
  }
  return kept;
}

Index separate_parts(const Dyads& dyads, Index count) {
  std::vector<Code> parents(dyads.units, -1);  // a root holds minus the size of its part
  const auto root_of = [&](Code unit) {
    Code root = unit;
    while (parents[root] >= 0) root = parents[root];
    while (unit != root) unit = std::exchange(parents[unit], root);
    return root;
  };
  Index parts = dyads.units;
  for (Index n = 0; n < count; ++n) {
    Code larger = root_of(dyads.first[n]), smaller = root_of(dyads.second[n]);
    if (larger == smaller) continue;
    if (parents[larger] > parents[smaller]) std::swap(larger, smaller);
    parents[larger] += std::exchange(parents[smaller], larger);
    if (-2 * Index{parents[larger]} > dyads.units) return 1;
    --parts;
  }
  return parts;
}

DummyRun dummy_run(const Rows& rows) {
  DummyRun best;
  best.codes = Array<Code>::zeros(rows.count);  // for now, one past the last column with a 1
  for (Index k = 0, first = 0; k < rows.width(); ++k) {
    Index ones = 0;
    for (Index n = 0; n < rows.count && first <= k; ++n) {
      const double value = rows.x[k][n];
      if (value == 0) continue;
      first = value == 1 ? std::max<Index>(first, best.codes[n]) : k + 1;
      ones += value == 1;
      best.codes[n] = static_cast<Code>(k + 1);
    }
    if (ones == rows.count) {
      best.has_constant = true;
      first = k + 1;
    }
    if (k + 1 - first <= best.count) continue;
    best.first = first;
    best.count = k + 1 - first;
  }
  std::fill(best.codes.begin(), best.codes.end(), 0);
  for (Code k = 0; k < best.count; ++k) {
    const Column column = rows.x[best.first + k];
    for (Index n = 0; n < rows.count; ++n) {
      if (column[n] != 0) best.codes[n] = k + 1;
    }
  }
  return best;
}

}  // namespace dyadreg
