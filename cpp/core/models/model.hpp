// Models that need more than sums: fixed effects, instruments and likelihoods, held in memory.
// All rows here are in the caller's order.
#pragma once

#include <optional>

#include "core/base/rows.hpp"
#include "core/models/effects.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

struct Model {
  const Family* family = &family_named("ols");
  // The columns are the exogenous regressors, the excluded instruments, then the instrumented.
  Rows rows;
  Index instruments = 0;
  Index instrumented = 0;
  std::shared_ptr<const Effects> effects;  // with no set, if there are none
};

// What was taken from each column, where the iteration shows it at no cost.
struct RemovedEffects {
  bool with_null = false;  // whether one more column is to have random effects that add up to zero
  std::vector<Matrix> by_set;  // left empty if there are slopes, or the weights are stiff
};

// The columns and then the outcome, less their fixed effects, in padded rows. `stiff` says whether
// the weights are too uneven for iteration, if that is known.
Matrix partial_out(const Model& model, std::optional<bool> stiff, const Team& team,
                   RemovedEffects* removed = nullptr);

// For each set, effects that add up to each column, which must lie in their span. If given,
// `added` has more effects for each set and column, which go into the columns first.
std::vector<Matrix> recover_effects(const Model& model, const std::vector<MatrixView>& added,
                                    const Team& team);

struct LikelihoodFit {
  Array<bool> separated;  // if any row is, nothing else is set: drop those rows and fit again
  bool converged = false;
  bool stiff = false;
  Matrix coef;
  std::vector<char> collinear;
  Matrix eta;
};

// If it `counts_steps`, the monitor gets one for each of Newton's. If the offset `is_near`
// the index of a sound fit on these rows, the steps start there.
LikelihoodFit fit_likelihood(const Model& model, Column offset, const Team& team,
                             bool counts_steps = false, bool is_near = false);

}  // namespace dyadreg
