// Iteration converges whether or not a deletion leaves the coefficients identified, so that is
// settled first, for many units at a time: if they are identified without a whole set of units,
// they are so without any one of them. Two small parts of the network that share no unit often show
// it for all.
#pragma once

#include "core/jackknife/linearised.hpp"

namespace dyadreg {

// For all the units but the `fragile` ones, which are never deleted.
bool is_identified_in_parts(const Linearised& full, const std::vector<char>& fragile,
                            const Team& team);

// Those of `units` for which it cannot be shown, by deleting ever smaller sets of them.
std::vector<Code> possibly_unidentified(const Linearised& full, const std::vector<Code>& units,
                                        const Team& team);

}  // namespace dyadreg
