#include "core/models/effects.hpp"

#include <numeric>

#include "core/models/stiff_solver.hpp"

namespace dyadreg {

Effects::Effects(std::vector<EffectSet> effect_sets, Index count)
    : sets(std::move(effect_sets)), first_level(sets.size()), order(Array<Index>::unset(count)) {
  const Index set_count = static_cast<Index>(sets.size());
  for (Index s = 0; s < set_count; ++s) {
    const bool larger = grouped_set < 0 || sets[s].levels > sets[grouped_set].levels;
    if (larger && !sets[s].second_codes) grouped_set = s;
  }

  if (grouped_set < 0) {
    constexpr Index kRun = 256;
    std::iota(order.begin(), order.end(), 0);
    group_starts = Array<Index>::unset(round_up(count, kRun) / kRun + 1);
    for (Index g = 0; g < group_starts.rows; ++g) group_starts[g] = std::min(g * kRun, count);
  } else {
    const EffectSet& grouped = sets[grouped_set];
    group_starts = Array<Index>::zeros(grouped.levels + 1);
    for (Index n = 0; n < count; ++n) ++group_starts[grouped.codes[n] + 1];
    std::partial_sum(group_starts.begin(), group_starts.end(), group_starts.begin());
    auto next = Array<Index>::copy_of(group_starts);
    for (Index n = 0; n < count; ++n) order[next[grouped.codes[n]]++] = n;
  }

  std::vector<std::pair<const Code*, Index>> columns;
  for (Index s = 0; s < set_count; ++s) {
    if (s == grouped_set) continue;
    first_level[s] = levels;
    columns.emplace_back(sets[s].codes, levels);
    if (sets[s].second_codes) columns.emplace_back(sets[s].second_codes, levels);
    levels += sets[s].levels;
  }
  slots = Array<Code>::unset(count, static_cast<Index>(columns.size()));
  for (Index n = 0; n < count; ++n) {
    for (Index c = 0; c < slots.cols; ++c) {
      slots(n, c) = static_cast<Code>(columns[c].first[order[n]] + columns[c].second);
    }
  }
}

const Fill* Effects::fill(const Team& team) const {
  const std::lock_guard<std::mutex> guard(fill_lock_);
  if (!fill_is_known_) {
    std::optional<Fill> found = Fill::of(*this, StiffSolver::kMostWork, team);
    if (found) fill_ = std::make_shared<const Fill>(std::move(*found));
    fill_is_known_ = true;
  }
  return fill_.get();
}

}  // namespace dyadreg
