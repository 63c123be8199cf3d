// The averages' changes where every effect is carried as a column. As for the score, the sum over
// all the rows is expanded to second order, and the unit's own rows are taken off exactly.
#pragma once

#include "core/jackknife/carried.hpp"

namespace dyadreg {

class ExpandedAverages {
 public:
  ExpandedAverages(const Linearised& full, const Carried& carried, const Team& team);

  // `working` is the shift of the columns and the carried effects, and move(at) is what it does to
  // the unit's row number `at`. Writes the changes after `shift`, and returns a bound on their
  // error in the working norm.
  template <class Move>
  double write_changes(Index unit, const double* working, const Move& move, double* shift) const {
    const SortedAverages& averages = *full_.averages;
    double* sums = shift + full_.spanning;
    std::fill_n(sums, averages.count(), 0.0);
    Index rows[SortedAverages::kRun];
    double index[SortedAverages::kRun];
    const Index first = full_.index.begin(unit), degree = full_.index.degree(unit);
    for (Index done = 0; done < degree; done += SortedAverages::kRun) {
      const Index count = std::min(SortedAverages::kRun, degree - done);
      for (Index at = 0; at < count; ++at) {
        rows[at] = full_.index.row(first + done + at);
        index[at] = averages.index()[rows[at]] + move(done + at);
      }
      averages.add(rows, index, count, shift, sums);
    }
    return subtract_from_total(working, sums);
  }

 private:
  double subtract_from_total(const double* working, double* sums) const;

  const Linearised& full_;
  Index size_;
  // For each average: the gradient, the Hessian, and M, with |d| d'Md the most of the remainder.
  Matrix terms_;
  double spread_ = 0;  // the most that the log of a derivative can change, for each unit of |d|
};

}  // namespace dyadreg
