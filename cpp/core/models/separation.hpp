// Which rows a likelihood fits only at infinity. That depends on the columns, the effects and which
// outcomes are on a bound, and on nothing else: no weight enters here, but for being zero.
#pragma once

#include "core/models/projection.hpp"

namespace dyadreg {

// Both functions take rows in the effects' order, set the weights of separated ones to zero, and
// say whether there were any.

// The rows of groups whose effect or slope has no finite estimate.
bool drop_unbounded_groups(const Outcomes& outcomes, const Effects& effects, View<double> weights,
                           const Team& team);

// All rows that some index moves along their entry in `sides`, which is -1 or +1, while it moves no
// row against its entry and none whose entry is 0. It leaves `projection` built for other rows.
bool drop_separated_rows(Array<signed char> sides, Projection& projection, View<double> weights);

}  // namespace dyadreg
