// The full fit as weighted least squares, in the effects' order and in working coordinates: those
// in which its information is the identity. An error's norm there bounds it in every coefficient.
#pragma once

#include <array>

#include "core/base/lanes.hpp"
#include "core/base/unit_index.hpp"
#include "core/jackknife/jackknife.hpp"

namespace dyadreg {

struct Coordinates {
  Index size() const { return to_user.rows; }
  void from_working(const double* working, double* user) const;
  void from_user(const double* user, double* working) const;

  Matrix to_user, to_working;
};

// What is known of each unit's shift so far.
struct Shifts {
  Shifts(Index units, Index width)
      : values(Matrix::zeros(units, width)),
        errors(Matrix::zeros(units)),
        doubts(Matrix::zeros(units)),
        fragile(units) {}

  Matrix values;  // in the user's coordinates
  Matrix errors;  // in the working norm; infinite where there is no bound
  Matrix doubts;  // a guess at such an error, which only guides the sample
  std::vector<char>
      fragile;  // the unit carries nearly all of some direction, so it must be refitted
};

// Some rows of one level or group.
struct Tally {
  double weight = 0;
  double firmness = 0;  // the weight with which they hold their effect in place
  Code rows = 0, at_lower = 0, at_upper = 0;

  Tally operator-(const Tally& part) const {
    return {weight - part.weight, firmness - part.firmness, rows - part.rows,
            at_lower - part.at_lower, at_upper - part.at_upper};
  }
  // -1 or +1 if the effect of these rows alone would be infinite, else 0.
  int open_side() const { return (at_upper == rows) - (at_lower == rows); }
};

struct Linearised {
  Linearised(const Estimated& estimated, const Team& team);

  Index rows() const { return panel.rows; }
  Index width() const { return spanning + instrumented + 1; }
  // Whether the loss is neither quadratic nor exponential, so that the family must evaluate it.
  bool is_general() const { return !family.linear && family.bend == 0; }
  // The coefficients, and after them any averages.
  Index outputs() const { return coordinates.size() + (averages ? averages->count() : 0); }
  bool is_grouped() const { return effects.grouped_set >= 0; }

  // Calls visit(node) for each effect of row n but the slopes, with its group last.
  template <class Visit>
  DYADREG_INLINE void for_each_node(Index n, const Visit& visit) const {
    for (Index s = 0; s < effects.intercept_slots; ++s) visit(effects.slots(n, s));
    if (groups.data) visit(static_cast<Code>(effects.levels + groups[n]));
  }
  DYADREG_INLINE void request_row(Index n) const {
    prefetch_row(panel.row(n), panel.cols);
    prefetch(&weights[n]);
    prefetch(effects.slots.row(n));
    if (groups.data) prefetch(&groups[n]);
  }

  // For a general loss: row n's outcome, prior weight and linear index.
  DYADREG_INLINE std::array<double, 3> outcome(Index n) const {
    if (outcomes.data) return {outcomes(n, 0), outcomes(n, 1), outcomes(n, 2)};
    const Rows& given = fit.model.rows;
    return {given.y[n], given.weights.data ? given.weights[n] : 1, fit.eta[n]};
  }

  const Estimated& fit;
  const Family& family;
  const Effects& effects;
  Index spanning, instrumented;  // the exogenous columns with the instruments; and the others
  // Padded rows: the spanning columns, orthonormal; what they leave of each instrumented one; and
  // the working residual.
  Matrix panel;
  Matrix weights;
  Matrix outcomes;           // for a general loss, if the rows are not in the caller's order
  Array<signed char> sides;  // `Family::open_side` of each row, if the family has a bound
  Array<Code> groups;        // of each row, if a set is grouped
  Array<Code> ends;          // each row's first unit, and then each row's second
  Array<Code> cells;         // of each row, if there are `Dummies` that packed refits can use
  UnitIndex index;
  Coordinates coordinates;
  std::optional<SortedAverages> averages;
  // The working regressors in terms of the panel's columns, and the residual's spanning part.
  Matrix regressors, residual_moment;
};

// Runs body(unit, worker) for each unit, in blocks with about equal numbers of rows.
template <class Body>
void for_each_unit(const Linearised& full, const Team& team, const Body& body) {
  const Blocks blocks = Blocks::of(full.index.size(), 2048, 1024);
  team.for_each(blocks.count, [&](Index block, int worker) {
    const bool is_last = block + 1 == blocks.count;
    const Index end = is_last ? full.fit.dyads.units : full.index.unit_at(blocks.end(block));
    for (Index unit = full.index.unit_at(blocks.begin(block)); unit < end; ++unit) {
      if (full.panel.cols > 32) team.check();
      body(unit, worker);
    }
  });
}

}  // namespace dyadreg
