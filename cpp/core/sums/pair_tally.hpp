// Squares and counts finished pairs. A pair must arrive once, with all of its rows summed.
#pragma once

#include "core/sums/outer_sum.hpp"
#include "core/sums/totals.hpp"

namespace dyadreg {

// Lets two threads' tallies sit side by side without sharing a cache line.
class alignas(64) PairTally {
 public:
  PairTally(Index width, bool directed)
      : width_(width),
        stride_(padded(width)),
        directed_(directed),
        distinct_(width),
        self_(width),
        ordered_(width),
        gradient_(Matrix::zeros(stride_)) {}

  // `sums` is the pair's padded score sum, or if directed one for each direction; `rows` always
  // counts the two directions. Returns D_d, which is valid until the next call.
  DYADREG_INLINE const double* add(Index stride, const double* sums, const std::int64_t* rows,
                                   bool is_self) {
    double* whole = (is_self ? self_ : distinct_).next();
    set_scaled(whole, sums, 1, stride);
    if (directed_) {
      add_scaled(whole, sums + stride, 1, stride);
      if (rows[0]) ordered_.add(sums);
      if (rows[1]) ordered_.add(sums + stride);
    }
    add_scaled(gradient_.data, whole, 1, stride);
    const std::int64_t multiplicity = rows[0] + rows[1];
    ++counts_.pairs;
    counts_.both_directions += rows[0] && rows[1];
    counts_.max_multiplicity = std::max(counts_.max_multiplicity, multiplicity);
    counts_.squares += multiplicity * multiplicity;
    if (is_self) {
      ++counts_.self_pairs;
      counts_.self_squares += multiplicity * multiplicity;
    }
    return whole;
  }

  void merge(PairTally& other) {
    distinct_.merge(other.distinct_);
    self_.merge(other.self_);
    ordered_.merge(other.ordered_);
    add_scaled(gradient_.data, other.gradient_.data, 1, stride_);
    counts_.merge(other.counts_);
  }

  PairTotals finish(double residual_squares, Array<std::int64_t> degrees) {
    return {distinct_.total(), self_.total(),
            ordered_.total(),  Matrix::copy_of({gradient_.data, width_}),
            residual_squares,  counts_,
            std::move(degrees)};
  }

 private:
  Index width_, stride_;
  bool directed_;
  OuterSum distinct_, self_, ordered_;
  Matrix gradient_;
  PairCounts counts_;
};

}  // namespace dyadreg
