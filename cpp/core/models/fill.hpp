// Where the triangular factor of the effects' normal equations has entries.
#pragma once

#include <optional>

#include "core/models/effects.hpp"

namespace dyadreg {

struct Fill {
  // None if factoring would take more than `most_work` multiplications.
  static std::optional<Fill> of(const Effects& effects, double most_work, const Team& team);

  Index size() const { return static_cast<Index>(position.size()); }
  // The entry at these two positions, which must have one, with row > column.
  Index entry(Index row, Index column) const {
    return std::lower_bound(&rows[starts[column]], rows.data() + starts[column + 1], row) -
           rows.data();
  }

  std::vector<Code> position;  // of each node, in an order that keeps the factor sparse
  std::vector<Index> starts;   // of each column's entries below the diagonal
  std::vector<Code> rows;      // ascending within a column
};

}  // namespace dyadreg
