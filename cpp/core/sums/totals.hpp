// What a pass over the scores v = w x (y - x'coef) leaves, whichever schedule ran it.
#pragma once

#include <vector>

#include "core/base/array.hpp"

namespace dyadreg {

struct PairCounts {
  std::int64_t pairs = 0;
  std::int64_t self_pairs = 0;
  std::int64_t both_directions = 0;
  std::int64_t max_multiplicity = 0;  // the paper's 𝓛
  std::int64_t squares = 0;           // 𝒥_N = Σ L_d²
  std::int64_t self_squares = 0;      // the part of it from self pairs

  void merge(const PairCounts& other) {
    pairs += other.pairs;
    self_pairs += other.self_pairs;
    both_directions += other.both_directions;
    max_multiplicity = std::max(max_multiplicity, other.max_multiplicity);
    squares += other.squares;
    self_squares += other.self_squares;
  }
};

// A unit's rows are counted by the end at which it stands.
enum End : Index { kFirst = 0, kSecond = 1, kBoth = 2, kEnds = 3 };

struct PairTotals {
  Matrix pair_meat;     // Σ D_d D_d' over pairs of two different units
  Matrix self_meat;     // the same over self pairs
  Matrix ordered_meat;  // the same over ordered pairs; zero unless `directed`
  Matrix gradient;      // Σ v
  double residual_squares = 0;
  PairCounts counts;
  Array<std::int64_t> degrees;  // units by End

  // Only for totals over disjoint sets of pairs.
  void merge(const PairTotals& other) {
    pair_meat += other.pair_meat;
    self_meat += other.self_meat;
    ordered_meat += other.ordered_meat;
    gradient += other.gradient;
    residual_squares += other.residual_squares;
    counts.merge(other.counts);
    degrees += other.degrees;
  }
};

struct LeaveOneOut {
  Matrix shifts;  // β_(g) - β, one row for each unit
  // Units that carry nearly all of some direction. Subtracting them cancels too many digits, so
  // their shifts are unset and they need a real refit.
  std::vector<Index> fragile;
};

}  // namespace dyadreg
