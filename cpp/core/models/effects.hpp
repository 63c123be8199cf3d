// The structure of a model's fixed effects, whatever the weights.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "core/base/parallel.hpp"

namespace dyadreg {

struct Envelope;
struct Fill;
class LevelFactor;

struct EffectSet {
  const Code* codes = nullptr;
  const Code* second_codes = nullptr;  // for α_i + α_j, where a row has two levels of one set
  Index levels = 0;
  // For a set of slopes, what each row's dummy is multiplied by, with a largest size near one.
  const double* values = nullptr;
  // If another set has these levels' intercepts, `values` are centred, which rounds them. Exact
  // algebra then uses these, from before.
  const double* uncentred = nullptr;
  bool is_signed = false;  // for α_i - α_j, which counts as a set of slopes

  double value(Index n) const { return values ? values[n] : 1; }
  double exact_value(Index n) const { return uncentred ? uncentred[n] : value(n); }

  double second_sign() const { return is_signed ? -1 : 1; }

  // Calls visit(level, dummy) once for each level of row n. A self row has the sum of its two.
  template <class Visit>
  void for_each_level(Index n, const Visit& visit) const {
    const bool is_twice = second_codes && second_codes[n] == codes[n];
    visit(codes[n], is_twice ? (1 + second_sign()) * value(n) : value(n));
    if (second_codes && !is_twice) visit(second_codes[n], second_sign() * value(n));
  }
};

// The rows sorted into the groups of the largest ordinary set, whose effects are then group means
// and need no iteration. The levels of all other sets share one numbering.
struct Effects {
  Effects(std::vector<EffectSet> effect_sets, Index count, const Team& team, Space where = {});

  // An array with a row for each of the data's.
  template <class T = double>
  Array<T> by_row(Index cols = 1) const {
    return Array<T>::unset(order.rows, cols, space);
  }

  bool empty() const { return sets.empty(); }
  Index groups() const { return group_starts.rows - 1; }
  // The nodes are all the levels of all the sets, with the groups numbered after the others.
  Index nodes() const { return levels + (grouped_set >= 0 ? groups() : 0); }

  bool has_slopes() const { return intercept_slots < slots.cols; }
  // What the node in this place of `for_each_row` is multiplied by.
  double exact_value(Index n, Index place) const {
    return place < slots.cols ? sign(place) * sets[slot_sets[place]].exact_value(order[n]) : 1;
  }
  double sign(Index slot) const {
    const bool is_second = slot > 0 && slot_sets[slot - 1] == slot_sets[slot];
    return is_second ? sets[slot_sets[slot]].second_sign() : 1;
  }

  // Calls visit(n, node) for each node of each row that is an intercept.
  template <class Visit>
  void for_each_node(const Visit& visit) const {
    for (Index group = 0; group < groups(); ++group) {
      for (Index n = group_starts[group]; n < group_starts[group + 1]; ++n) {
        if (grouped_set >= 0) visit(n, levels + group);
        for (Index s = 0; s < intercept_slots; ++s) visit(n, slots(n, s));
      }
    }
  }

  // Calls visit(n, level, value) for each that is a slope.
  template <class Visit>
  void for_each_slope(const Visit& visit) const {
    for (Index n = 0; n < slot_values.rows; ++n) {
      for (Index s = intercept_slots; s < slots.cols; ++s) visit(n, slots(n, s), slot_values(n, s));
    }
  }

  // Calls visit(n, nodes) for each row.
  template <class Visit>
  void for_each_row(const Visit& visit) const {
    std::vector<Code> own(slots.cols + 1);
    const View<const Code> view{own.data(), slots.cols + (grouped_set >= 0)};
    for (Index group = 0; group < groups(); ++group) {
      own.back() = static_cast<Code>(levels + group);
      for (Index n = group_starts[group]; n < group_starts[group + 1]; ++n) {
        std::copy_n(slots.row(n), slots.cols, own.data());
        visit(n, view);
      }
    }
  }

  // The same rows and levels, but for the slopes. Preconditioners are made for these.
  const Effects& intercepts(const Team& team) const;
  // Worked out at the first call. Null if a `StiffSolver` would take too long.
  const Fill* fill(const Team& team) const;
  // The same, and null if a `LevelFactor` would.
  const Envelope* envelope(bool may_merge, const Team& team) const;

  Space space;  // of all that is as long as the rows, here and in any model with these effects
  std::vector<EffectSet> sets;
  Index grouped_set = -1;          // if -1, the groups are mere runs of rows with no effect
  std::vector<Index> first_level;  // of each other set
  Index levels = 0;
  Array<Index> order;  // the caller's row at each position
  Array<Index> group_starts;
  Array<Code> slots;  // for each position, its levels in the other sets, with the slopes last
  std::vector<Index> slot_sets;
  Index intercept_slots = 0, intercept_levels = 0;
  std::vector<Index> grouped_slopes;  // the slots of the slopes that belong to the groups
  Matrix slot_values;                 // what each is multiplied by, if any is a slope
  // Whether a group's rows often share another level, as a worker's do who stays with one firm.
  bool has_stayers = false;
  // The last that the full fit made, for whatever weights. Refits only read it.
  mutable std::shared_ptr<const LevelFactor> last_factor;

 private:
  mutable std::mutex lock_;
  mutable std::unique_ptr<const Effects> intercepts_;
  mutable std::optional<std::shared_ptr<const Fill>> fill_;
  mutable std::optional<std::shared_ptr<const Envelope>> envelopes_[2];
};

// The exact rank of the sets' dummy columns, or -1 if three or more sets are too entangled for it.
Index effect_rank(const Effects& effects, const Team& team);

}  // namespace dyadreg
