// The pairs of a network: all of them, or its ties and a sample of the others.
#pragma once

#include "core/base/parallel.hpp"

namespace dyadreg {

// Node a can pair with the nodes from begins[a] up to ends[a]. Its ties are among those, and the
// ties are sorted by their first node and then by their second.
struct PairSpace {
  View<const Code> begins, ends, tie_first, tie_second;
  bool skips_self;
};

struct PairList {
  Array<Code> first, second;
  Array<Code> ties;  // each pair's place among them, or -1
};

// Each pair without a tie is kept with the chance `share`, at a cost in proportion to those kept.
PairList list_pairs(const PairSpace& space, double share, Index seed, const Team& team);

}  // namespace dyadreg
