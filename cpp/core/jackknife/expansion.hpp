// A likelihood's shifts when all its effects can be carried as columns. The refit solves
// S(β) = S_g(β). The unit's own score S_g is evaluated exactly, and the total S by its expansion to
// second order, from sums that are taken once. The remainder has a bound.
#pragma once

#include "core/jackknife/carried.hpp"

namespace dyadreg {

Shifts expanded_shifts(const Linearised& full, const Carried& carried, const Team& team);

}  // namespace dyadreg
