// β_(g) - β for every unit, for models whose refits are not plain downdates. Each unit takes the
// cheapest of these that is good enough:
//
//   local_formula   exact for least squares with one set of effects, and small ones `carried`
//   expansion       a likelihood without large sets of effects, with a bound on its error
//   packed_refits   real refits, eight in one sweep over the rows
//   single_refits   real refits that settle separation and lost columns, under any weights;
//                   and all that have varying slopes
//
// Above the default tolerance, `sampling` refits only some units, and corrects the rest by them.
#pragma once

#include "core/jackknife/averages.hpp"

namespace dyadreg {

constexpr double kExactTolerance = 1e-6;

// Adjacent columns of 0 and 1 that share no row. Each is a cell, and the cells count from 1.
struct Dummies {
  Index first, count;
  const Code* cells;                // of each row, or 0
  std::vector<MatrixView> effects;  // by set, what was partialled out of each
};

// A fitted model. Its rows are in the caller's order.
struct Estimated {
  const Model& model;
  Rows working;  // the columns and the working response, less their effects; the working weights
  Column eta;    // the linear index
  Dyads dyads;
  std::optional<bool> stiff;           // as for `partial_out`
  const Averages* averages = nullptr;  // of a likelihood, to be taken again at each refit
  const Dummies* dummies = nullptr;    // if they are many, so that a sweep takes them as levels
};

struct JackknifeOptions {
  double tolerance = kExactTolerance;  // the relative error allowed in a standard error
  bool closed_forms = true;            // tests turn these off, to refit designs that are small
  bool exact_if_closed = false;        // whether a closed form is made exact whatever the tolerance
  bool local = false;                  // the local formula alone, and refits only where it fails
};

struct Refits {
  Matrix shifts;  // β_(g) - β, exogenous terms first, and then any averages' changes; NaN where not
                  // identified
  std::vector<Index> failed;           // units whose refit did not converge
  double tolerance = kExactTolerance;  // that was kept to
  double error = 0;                    // of the worst standard error, as bounded or measured
  Index count = 0;                     // of the units that had a real refit
  Matrix blur;  // of least squares: for each term, the most of any refit's `ColumnFactor`
};

Refits jackknife(const Estimated& fit, JackknifeOptions options, const Team& team);

// For rows that are elsewhere: the local formula's values, as in `Shifts` and `Coordinates`.
struct Guesses {
  MatrixView shifts, doubts, to_user, to_working;
};

// From some units and the error allowed to each, a row for each: its shift, and then its error.
using RefitElsewhere = std::function<Matrix(const std::vector<Code>&, const std::vector<double>&)>;

Refits jackknife(const Guesses& guesses, double tolerance, const RefitElsewhere& refit);

}  // namespace dyadreg
