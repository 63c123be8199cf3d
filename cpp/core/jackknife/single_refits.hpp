// Real refits, one on each thread, with all the care of a full fit. A deleted unit's rows get
// weight zero, so every refit shares the full fit's layout and starts from its solution.
#pragma once

#include "core/jackknife/jackknife.hpp"

namespace dyadreg {

// Sets the units' rows of `shifts`, raises `blur` to the most of theirs, and returns those that did
// not converge.
std::vector<Index> refit_singly(const Estimated& fit, const std::vector<Code>& units,
                                View<double> shifts, View<double> blur, const Team& team);

}  // namespace dyadreg
