// The streaming schedule for scores: one running sum for each pair. Rows may come in any order and
// in any number of batches, because nothing is squared until `totals`.
#pragma once

#include "core/base/key_index.hpp"
#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"
#include "core/sums/totals.hpp"

namespace dyadreg {

// Unfinished pairs on their way from one table to another.
struct PairRecords {
  Array<std::int64_t> counts;  // lower unit, higher unit, rows upward, rows downward
  Matrix sums;                 // the score sum, or one for each direction
};

struct TableTotals {
  PairTotals pairs;
  Matrix unit_sums;  // T_g; if directed, then also the sums as first unit and as second unit
};

class PairTable {
 public:
  // A dense table has a place for every possible pair; any other grows with the pairs seen.
  PairTable(Index units, Index width, bool directed, bool dense)
      : PairTable(units, width, directed, dense, units) {}

  // The totals of rows that are all at hand. Where a dense table would outgrow the cache and be
  // little reused, it is filled and finished one slice at a time.
  static TableTotals sum_all(const Rows& rows, const Dyads& dyads, MatrixView coef, bool directed,
                             const Team& team);

  void add_rows(const Rows& rows, const Dyads& dyads, MatrixView coef, const Team& team);
  void add_records(View<const std::int64_t> counts, MatrixView sums);

  PairRecords records() const;
  double residual_squares() const;
  TableTotals totals(const Team& team) const;

  Index units() const { return units_; }
  Index width() const { return width_; }
  Index directions() const { return directed_ ? 2 : 1; }

 private:
  // With room for the pairs whose higher unit is under `to`.
  PairTable(Index units, Index width, bool directed, bool dense, Index to);
  // Empties a dense table, and makes it one for the pairs whose higher unit is in [from, to).
  void clear_for(Index from, Index to);

  Index pair_count() const { return dense_ ? dense_count_ : index_.size(); }
  Index place(Code low, Code high);
  template <class Visit>
  void for_each_pair(Index begin, Index end, const Visit& visit) const;
  void add_owned_rows(const Rows& rows, const Dyads& dyads, const double* coef, const Index* places,
                      Code from, Code to, const Team& team);

  Index units_, width_, first_place_ = 0, dense_count_;
  bool directed_, dense_;
  KeyIndex index_;
  Matrix sums_;
  Array<std::int64_t> rows_;
  Matrix squares_;  // of residuals, by the pair's higher unit, so that each has one writer
};

}  // namespace dyadreg
