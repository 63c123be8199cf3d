#include "core/base/pair_list.hpp"

#include <cmath>
#include <numeric>
#include <vector>

#include "core/base/random.hpp"

namespace dyadreg {
namespace {

// The gaps between sampled pairs are geometric. A node's draws depend on the seed and on it alone.
class Gaps {
 public:
  Gaps(double share, Index seed, Index node)
      : per_log_(share < 1 ? 1 / std::log1p(-share) : 0),
        position_(static_cast<Index>(bits_at(static_cast<Index>(bits_at(seed) >> 2) + node) >> 2)) {
  }

  Index next() {
    if (per_log_ == 0) return 0;
    const double gap = std::log(1 - uniform_at(position_++)) * per_log_;
    return gap < 0x1p31 ? static_cast<Index>(gap) : Index{1} << 31;
  }

 private:
  double per_log_;
  Index position_;
};

template <class Keep>
void visit_pairs(const PairSpace& space, Index node, Gaps gaps, const Keep& keep) {
  const Code* firsts = space.tie_first.data;
  Index tie = std::lower_bound(firsts, firsts + space.tie_first.rows, node) - firsts;
  const Index end = space.ends[node];
  const auto next_tie = [&]() -> Index {
    return tie < space.tie_first.rows && firsts[tie] == node ? space.tie_second[tie] : end;
  };
  for (Index drawn = space.begins[node] + gaps.next();;) {
    const Index tied = next_tie(), other = std::min(drawn, tied);
    if (other >= end) return;
    if (other == tied) {
      keep(other, tie++);
    } else if (other != node || !space.skips_self) {
      keep(other, -1);
    }
    if (other == drawn) drawn += 1 + gaps.next();
  }
}

}  // namespace

PairList list_pairs(const PairSpace& space, double share, Index seed, const Team& team) {
  const Index nodes = space.begins.rows;
  const Blocks blocks = Blocks::of(nodes, 16, 1024);
  const auto visit_block = [&](Index block, const auto& keep) {
    for (Index node = blocks.begin(block); node < blocks.end(block); ++node) {
      team.check();
      visit_pairs(space, node, Gaps(share, seed, node),
                  [&](Index other, Index tie) { keep(node, other, tie); });
    }
  };
  std::vector<Index> starts(blocks.count + 1);
  team.for_each(blocks.count, [&](Index block, int) {
    Index count = 0;
    visit_block(block, [&](Index, Index, Index) { ++count; });
    starts[block + 1] = count;
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  const auto column = [&] { return Array<Code>::unset(starts.back()); };
  PairList list{column(), column(), column()};
  team.for_each(blocks.count, [&](Index block, int) {
    Index row = starts[block];
    visit_block(block, [&](Index node, Index other, Index tie) {
      list.first[row] = static_cast<Code>(node);
      list.second[row] = static_cast<Code>(other);
      list.ties[row++] = static_cast<Code>(tie);
    });
  });
  return list;
}

}  // namespace dyadreg
