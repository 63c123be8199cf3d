// The bias that estimating fixed effects gives the coefficients. Each correction is the regression
// of some response on the columns and the effects, under some weights. docs/methods.md has both.
#pragma once

#include "core/base/rows.hpp"
#include "core/base/shared_sums.hpp"
#include "core/models/effects.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

struct BiasRegression {
  Matrix weights, response;
  // For the bias of an average, by row: the variance of its estimated effects, and the part of the
  // response that comes from earlier outcomes.
  Matrix variance, feedback;
};

// Each ordered pair's rows in the order of time.
struct Histories {
  Array<Index> earlier;  // the row before each, or -1
  Array<Code> lengths;   // of each row's history
};

// Without `periods`, the rows' own order counts. With `series`, a pair has a history for each code.
Histories pair_histories(const Dyads& dyads, Index count, const Code* periods, const Code* series,
                         const Team& team, const Space& space);

struct BiasedModel {
  const Family& family;
  Column y, prior;  // the second is optional
  MatrixView eta;
  std::vector<EffectSet> sets;  // none may repeat another
  std::vector<double> copies;   // for each set, how often a level has each observation
  bool is_bernoulli = false;    // a binary outcome with no weights, whose moments the model gives
  // If a term is a lag of the outcome: as in `Histories`, and how many rows back its feedback runs.
  const Index* earlier = nullptr;
  const Code* lengths = nullptr;
  int bandwidth = 0;
  bool has_instruments = false;
};

// Fernández-Val and Weidner's. Least squares, and Poisson without instruments, have only the
// feedback.
BiasRegression effects_bias(const BiasedModel& model, const Space& space,
                            const SharedSums& shared = {});

// Weidner and Zylkin's, for Poisson with effects for the ordered pairs, and with `periods` for the
// first and for the second unit by period. A pair has at most one row in a level of either.
BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods, const Team& team,
                              const Space& space = {});

// The same on a part that has whole pairs. For each side, `places` numbers each level of `periods`
// among its unit's.
BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods,
                              const std::vector<View<const Code>>& places, const SharedSums& shared,
                              const Team& team);

}  // namespace dyadreg
