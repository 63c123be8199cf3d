// The structure of a model's fixed effects, whatever the weights.
#pragma once

#include <vector>

#include "core/base/parallel.hpp"

namespace dyadreg {

struct EffectSet {
  const Code* codes = nullptr;
  const Code* second_codes = nullptr;  // for α_i + α_j, where a row has two levels of one set
  Index levels = 0;
};

// The rows sorted into the groups of the largest ordinary set, whose effects are then group means
// and need no iteration. The levels of all other sets share one numbering.
struct Effects {
  Effects(std::vector<EffectSet> effect_sets, Index count);

  bool empty() const { return sets.empty(); }
  Index groups() const { return group_starts.rows - 1; }

  std::vector<EffectSet> sets;
  Index grouped_set = -1;          // if -1, the groups are mere runs of rows with no effect
  std::vector<Index> first_level;  // of each other set
  Index levels = 0;
  Array<Index> order;  // the caller's row at each position
  Array<Index> group_starts;
  Array<Code> slots;  // for each position, its levels in the other sets
};

// The exact rank of the sets' dummy columns.
Index effect_rank(const std::vector<EffectSet>& sets, Index count, const Team& team);

}  // namespace dyadreg
