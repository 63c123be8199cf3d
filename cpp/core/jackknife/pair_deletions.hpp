// What deleting each pair of two different units does to the coefficients, for the calibrated test.
// a_d = -W⁻¹ D_d is the pair's influence, and b_d is its shift by the formula of local_formula.hpp.
#pragma once

#include "core/base/rows.hpp"
#include "core/base/shared_sums.hpp"
#include "core/models/effects.hpp"

namespace dyadreg {

// As meats: W⁻¹ on both sides gives the sums that are named.
struct PairDeletions {
  Matrix deleted;   // Σ b_d b_d'
  Matrix midpoint;  // Σ m_d m_d', with m_d = (a_d + b_d) / 2
};

// The effects of `sets` are already partialled out of `rows`, whose Gram is W. Each row may have
// `further` scores, whose sums over a pair are appended as they are.
PairDeletions delete_pairs(const Rows& rows, const Dyads& dyads, MatrixView coef, MatrixView gram,
                           const std::vector<EffectSet>& sets, MatrixView further, const Team& team,
                           const Space& space = {}, const SharedSums& shared = {});

}  // namespace dyadreg
