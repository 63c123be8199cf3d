// The bias that estimating fixed effects gives the coefficients. Each correction is the regression
// of some response on the columns and the effects, under some weights. docs/methods.md has both.
#pragma once

#include "core/base/rows.hpp"
#include "core/models/effects.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

struct BiasRegression {
  Matrix weights, response;
};

// Fernández-Val and Weidner's, for a family that is `biased_by_effects`. No set may repeat another.
BiasRegression binary_bias(const Family& family, MatrixView eta,
                           const std::vector<EffectSet>& sets);

// Weidner and Zylkin's, for Poisson with effects for the ordered pairs, and with `periods` for the
// first and for the second unit by period. A pair has at most one row in a level of either.
BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods, const Team& team);

}  // namespace dyadreg
