// Averages over the rows of a likelihood's mean, or of its slope, taken again at each refit.
//
// A row's term m_n is a sum of parts. A refit's *change* in an average θ is Σ w (m_n - θ) over the
// rows that remain, at its own coefficients and effects, less that sum in the full fit.
#pragma once

#include <algorithm>

#include "core/models/model.hpp"
#include "core/models/part_sweeps.hpp"

namespace dyadreg {

// A value for each row that is linear in the coefficients.
struct LinearForm {
  Column at_estimate;
  std::vector<std::pair<Index, Column>> columns;  // each with its coefficient's place
};

// factor * mean(eta + move), or with the mean's first derivative.
struct AveragePart {
  static constexpr int kFactorAlone = -1;  // an order, with which a part centres some rows only

  Index average;
  int order;
  LinearForm move, factor;
};

// In the caller's order. The tables give the changes to first order.
struct Averages {
  // From a shift of the coefficients, writes those changes after it.
  void guess(Index unit, double* shift) const;

  std::vector<AveragePart> parts;
  MatrixView values;      // θ
  MatrixView gradients;   // of the sums in the coefficients, with the effects following them
  MatrixView influences;  // by unit, what its rows add to the sums otherwise
  MatrixView reaches;     // the most that an error of one in the working norm moves each sum
};

// A separated row is fitted at its outcome, whatever is moved.
enum class Standing { kFitted, kSeparated, kDeleted };

// The same in the effects' order.
class SortedAverages {
 public:
  static constexpr Index kRun = 256;

  SortedAverages(const Averages& averages, const Model& model, Column eta, const Team& team);

  Index count() const { return values_.rows; }
  const std::vector<AveragePart>& parts() const { return parts_; }
  MatrixView index() const { return index_; }
  MatrixView weights() const { return weights_; }

  // Adds to `sums` Σ w (m_n - θ) over up to kRun fitted rows, which have these indices.
  void add(const Index* rows, const double* index, Index count, const double* shift,
           double* sums) const;

  // From each row's index and the shift of the coefficients, writes the changes after that shift.
  template <class StandingOf>
  void write_changes(const double* index, const StandingOf& standing, double* shift) const {
    double* sums = shift + width_;
    for (Index q = 0; q < count(); ++q) sums[q] = -totals_[q];
    Index rows[kRun], waiting = 0;
    double own[kRun];
    for (Index n = 0; n < index_.rows; ++n) {
      const Standing row = standing(n);
      if (row == Standing::kSeparated) add_separated(n, sums);
      if (row != Standing::kFitted) continue;
      rows[waiting] = n;
      own[waiting++] = index[n];
      if (waiting == kRun) add(rows, own, std::exchange(waiting, 0), shift, sums);
    }
    add(rows, own, waiting, shift, sums);
  }

  // Moves each group's indices to its best effect. False if they do not settle.
  template <class StandingOf>
  bool settle_groups(const StandingOf& standing, double* index) const {
    Matrix prior = Matrix::unset(index_.rows);
    for (Index n = 0; n < prior.rows; ++n)
      prior[n] = standing(n) == Standing::kFitted ? weights_[n] : 0;
    return settle_groups(prior.data, index);
  }

 private:
  // A column that a part's move has and the last one's lacks, or the reverse. The levels of a
  // category differ in few.
  struct Step {
    Index place;
    Column column;
    double sign;
  };

  void add_separated(Index n, double* sums) const;
  bool settle_groups(double* prior, double* index) const;

  const Family& family_;
  const Effects& effects_;
  Index width_;
  MatrixView values_;
  Matrix y_, weights_, index_, totals_;
  std::vector<AveragePart> parts_;
  std::vector<std::vector<Step>> steps_;  // by part
  std::vector<Matrix> storage_;
};

// What one part adds to the changes, in a row for each refit. `shifts` are the coefficients'.
Matrix changes_in_part(const Averages& averages, const PartEffects& part, const PartRefits& refits,
                       MatrixView shifts, const Team& team);

}  // namespace dyadreg
