// Passes over one part of a model's rows. Their sums by level add up over the parts, so whoever
// holds those sums can iterate without seeing a row.
#pragma once

#include "core/base/rows.hpp"
#include "core/models/effects.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

// A table has a row for each level of `sets`, one set after the other. None of them has slopes.
struct PartEffects {
  Index count = 0;  // of the rows
  std::vector<EffectSet> sets;
  // Of one more set, if each of its levels is a run of these rows. A sweep solves for those.
  const Code* groups = nullptr;
};

// Takes the table's effects, and then the groups' means, from the columns, or from zeros if there
// are none. Returns what is left: by row, or as weighted sums by level.
Matrix sweep_part(const PartEffects& part, const std::vector<Column>& columns, Column weights,
                  MatrixView table, bool by_row, const Team& team);

// The fit on a part, and some refits, each without one of `units`. A column of `points` has one
// refit's changes: of each level, and then of each coefficient. NaN deletes a level's rows too.
struct PartRefits {
  const Family& family;
  Rows rows;
  Column eta;
  Dyads dyads;
  View<const Code> units;
  MatrixView points;
};

enum class RefitSum { kScore, kCurvature, kOffLowerBound, kOffUpperBound };

// In the shape of `points`, over the rows that each refit has left.
Matrix sweep_refits(const PartEffects& part, const PartRefits& refits, RefitSum what,
                    const Team& team);

// Each row's index in a `Pack` of refits, from `first` on. NaN where it is deleted.
Matrix refit_indices(const PartEffects& part, const PartRefits& refits, Index first,
                     const Team& team);

}  // namespace dyadreg
