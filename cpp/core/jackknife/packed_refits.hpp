// Real refits, eight at a time on each thread, by conjugate gradients from the local formula. A
// place takes the next unit as soon as its own is done, and no refit depends on the others.
#pragma once

#include "core/jackknife/local_formula.hpp"

namespace dyadreg {

struct Order {
  Code unit;
  double allowed;  // the error, in the working norm
};

// The model has no instruments, and the units are known to leave it identified. Sets their values
// and errors, but for those that it returns, which did not converge.
std::vector<Code> refit_in_packs(const Linearised& full, const Tallies& tallies,
                                 const std::vector<Order>& orders, Shifts& shifts,
                                 const Team& team);

}  // namespace dyadreg
