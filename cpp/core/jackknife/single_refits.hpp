// Real refits, one on each thread, with all the care of a full fit. A deleted unit's rows get
// weight zero, so every refit shares the full fit's layout and starts from its solution.
#pragma once

#include "core/jackknife/jackknife.hpp"

namespace dyadreg {

// Sets the units' rows of `shifts`, and returns those that did not converge.
std::vector<Index> refit_singly(const Estimated& fit, const std::vector<Code>& units,
                                View<double> shifts, const Team& team);

}  // namespace dyadreg
