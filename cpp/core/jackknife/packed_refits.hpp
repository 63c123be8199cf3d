// Real refits, eight at a time on each thread, by conjugate gradients from the local formula. A
// place takes the next unit as soon as its own is done, and no refit depends on the others.
#pragma once

#include "core/jackknife/local_formula.hpp"
#include "core/jackknife/score_sweep.hpp"

namespace dyadreg {

struct Order {
  Code unit;
  double allowed;  // the error, in the working norm
};

// For a model without instruments.
class Packs {
 public:
  Packs(const Linearised& full, const Tallies& tallies, const Team& team);

  // The units are known to leave the model identified, but for their lost cells. Sets their values
  // and errors, but for those that it returns, which did not converge.
  std::vector<Code> refit(const std::vector<Order>& orders, Shifts& shifts) const;

  // Returns the units for which it cannot show that, by the rows that are off the bounds. Least
  // squares on an outcome of zero takes a random start back to zero only where it is identified.
  std::vector<Code> probe(const std::vector<Code>& units) const;

 private:
  std::vector<Code> run(const std::vector<Order>& orders, Shifts* shifts,
                        const double* probed) const;

  const Tallies& tallies_;
  Team team_;
  SweepPlan plan_;
  Matrix scales_;
  std::shared_ptr<const LevelFactor> factor_;  // or null
};

}  // namespace dyadreg
