// The shape of a Cholesky factor of the levels' normal equations, with the groups eliminated.
//
// On a long, thin network in breadth-first order, each row of the factor is a short run, its
// envelope. Where the runs would be too long, neighbouring levels can be merged. The factor then
// serves only for the smooth part of the error, which is the part that is slow.
#pragma once

#include <optional>

#include "core/models/effects.hpp"

namespace dyadreg {

struct Envelope {
  // None if no factor is cheap enough to help.
  static std::optional<Envelope> of(const Effects& effects, bool may_merge, const Team& team);

  Index size() const { return static_cast<Index>(firsts.size()); }

  std::vector<Code> positions;  // of each level; -1 if it is left out
  std::vector<Code> firsts;     // each row's first column
  std::vector<Index> origins;   // entry (r, c) is at origins[r] + c
  Index entries = 0;
  bool is_merged = false;
};

// The rows whose levels are all tied together: a group's, or else a single one.
struct Cliques {
  const Effects& effects;

  Index count() const { return effects.grouped_set < 0 ? effects.order.rows : effects.groups(); }
  Index start(Index at) const { return effects.grouped_set < 0 ? at : effects.group_starts[at]; }
  View<const Code> levels(Index at) const {
    return {effects.slots.row(start(at)), (start(at + 1) - start(at)) * effects.slots.cols};
  }
};

}  // namespace dyadreg
