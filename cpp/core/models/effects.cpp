#include "core/models/effects.hpp"

#include <numeric>

#include "core/models/envelope.hpp"
#include "core/models/stiff_solver.hpp"

namespace dyadreg {

Effects::Effects(std::vector<EffectSet> effect_sets, Index count, const Team& team, Space where)
    : space(std::move(where)),
      sets(std::move(effect_sets)),
      first_level(sets.size()),
      order(Array<Index>::unset(count, 1, space)) {
  const Index set_count = static_cast<Index>(sets.size());
  for (Index s = 0; s < set_count; ++s) {
    const bool larger = grouped_set < 0 || sets[s].levels > sets[grouped_set].levels;
    if (larger && !sets[s].second_codes && !sets[s].values) grouped_set = s;
  }

  if (grouped_set < 0) {
    constexpr Index kRun = 256;
    std::iota(order.begin(), order.end(), 0);
    group_starts = Array<Index>::unset(round_up(count, kRun) / kRun + 1);
    for (Index g = 0; g < group_starts.rows; ++g) group_starts[g] = std::min(g * kRun, count);
  } else {
    const EffectSet& grouped = sets[grouped_set];
    group_starts = Array<Index>::unset(grouped.levels + 1);
    // A counting sort gives the same order for any blocks, so these may follow the threads.
    const Blocks blocks{count,
                        std::clamp<Index>(count / (32768 + 2 * grouped.levels), 1, team.threads)};
    auto cursors = Array<Index>::zeros(blocks.count, round_up(grouped.levels, 16));
    const auto for_each_row = [&](const auto& visit) {
      team.for_each(blocks.count, [&](Index block, int) {
        Index* own = cursors.row(block);
        for (Index n = blocks.begin(block), end = blocks.end(block); n < end; ++n)
          visit(n, own[grouped.codes[n]]);
      });
    };
    for_each_row([](Index, Index& rows) { ++rows; });
    Index total = 0;
    for (Index group = 0; group < grouped.levels; ++group) {
      group_starts[group] = total;
      for (Index block = 0; block < blocks.count; ++block)
        total += std::exchange(cursors(block, group), total);
    }
    group_starts[grouped.levels] = total;
    for_each_row([out = order.data](Index n, Index& next) { out[next++] = n; });
  }

  std::vector<std::pair<const Code*, Index>> columns;
  for (const bool slopes : {false, true}) {
    intercept_slots = static_cast<Index>(columns.size());
    intercept_levels = levels;
    for (Index s = 0; s < set_count; ++s) {
      if (s == grouped_set || (sets[s].values != nullptr) != slopes) continue;
      first_level[s] = levels;
      if (slopes && grouped_set >= 0 && !sets[s].second_codes &&
          std::equal(sets[s].codes, sets[s].codes + count, sets[grouped_set].codes)) {
        grouped_slopes.push_back(static_cast<Index>(columns.size()));
      }
      columns.emplace_back(sets[s].codes, levels);
      if (sets[s].second_codes) columns.emplace_back(sets[s].second_codes, levels);
      slot_sets.resize(columns.size(), s);
      levels += sets[s].levels;
    }
  }
  slots = by_row<Code>(static_cast<Index>(columns.size()));
  if (has_slopes()) slot_values = by_row(slots.cols);
  for_ranges(team, count, [&](Index begin, Index end) {
    for (Index c = 0; c < slots.cols; ++c) {
      const EffectSet& set = sets[slot_sets[c]];
      for (Index n = begin; slot_values.data && n < end; ++n)
        slot_values(n, c) = sign(c) * set.value(order[n]);
      const auto [codes, first] = columns[c];
      for (Index n = begin; n < end; ++n) slots(n, c) = static_cast<Code>(codes[order[n]] + first);
    }
  });
  Index seen = 0, stays = 0;
  for (Index group = 0; grouped_set >= 0 && group < groups(); group += 1 + groups() / 1000) {
    const Index first = group_starts[group], last = std::min(group_starts[group + 1], first + 32);
    for (Index n = first + 1; n < last; ++n, ++seen) {
      for (Index s = 0; s < intercept_slots; ++s) stays += slots(n, s) == slots(n - 1, s);
    }
  }
  has_stayers = 4 * stays > seen;
}

namespace {

template <class T>
std::shared_ptr<const T> shared(std::optional<T> found) {
  return found ? std::make_shared<const T>(std::move(*found)) : nullptr;
}

}  // namespace

const Effects& Effects::intercepts(const Team& team) const {
  if (!has_slopes()) return *this;
  const std::lock_guard<std::mutex> guard(lock_);
  if (!intercepts_) {
    std::vector<EffectSet> plain;
    std::copy_if(sets.begin(), sets.end(), std::back_inserter(plain),
                 [](const EffectSet& set) { return !set.values; });
    intercepts_ = std::make_unique<Effects>(std::move(plain), order.rows, team, space);
  }
  return *intercepts_;
}

const Fill* Effects::fill(const Team& team) const {
  const std::lock_guard<std::mutex> guard(lock_);
  if (!fill_) fill_ = shared(Fill::of(*this, StiffSolver::kMostWork, team));
  return fill_->get();
}

const Envelope* Effects::envelope(bool may_merge, const Team& team) const {
  const std::lock_guard<std::mutex> guard(lock_);
  auto& found = envelopes_[may_merge];
  if (!found) found = shared(Envelope::of(*this, may_merge, team));
  return found->get();
}

}  // namespace dyadreg
