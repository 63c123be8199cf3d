#include "core/sums/leave_out.hpp"

#include <cmath>

#include "core/base/factor.hpp"
#include "core/base/paths.hpp"
#include "core/sums/outer_sum.hpp"

namespace dyadreg {
namespace {

// Rows `top`, ... of column c of L D L': subtracts the earlier columns and divides by the pivot.
template <Index kRows>
DYADREG_INLINE void finish_entries(Lanes* lower, const Lanes* scaled, Lanes inverse, Index top,
                                   Index c) {
  Lanes* rows[kRows];
  Lanes sums[kRows];
  for (Index r = 0; r < kRows; ++r) {
    rows[r] = lower + (top + r) * (top + r + 1) / 2;
    sums[r] = rows[r][c];
  }
  for (Index k = 0; k < c; ++k) {
    for (Index r = 0; r < kRows; ++r) sums[r] -= rows[r][k] * scaled[k];
  }
  for (Index r = 0; r < kRows; ++r) rows[r][c] = sums[r] * inverse;
}

}  // namespace

Index downdate_limit(Index width) { return width * width / (3 * (width + 350)); }

UnitSolver::UnitSolver(MatrixView gram, MatrixView root, View<double> shifts, const Team& team)
    : team_(team),
      width_(gram.rows),
      gram_(gram),
      root_(root),
      shifts_(shifts),
      unit_grams_(Matrix::zeros(kLanes, packed_size(width_))),
      unit_sums_(Matrix::zeros(kLanes, width_)),
      lanes_(Matrix::unset(width_ * (width_ + 1) / 2 + 3 * width_, kLanes)) {}

void UnitSolver::factor(Index unit, const double* packed_unit_gram, const double* unit_sum) {
  const Index lane = static_cast<Index>(waiting_.size());
  std::copy_n(packed_unit_gram, unit_grams_.cols, unit_grams_.row(lane));
  std::copy_n(unit_sum, width_, unit_sums_.row(lane));
  waiting_.push_back(unit);
  if (lane + 1 == kLanes) solve_waiting();
}

void UnitSolver::solve_waiting() {
  note_path(Path::kFactoredUnits);
  // The lower triangle by rows. -T_g is one more row, so factoring also does the forward solve.
  const Index width = width_;
  Lanes* lower = reinterpret_cast<Lanes*>(lanes_.data);
  Lanes* solution = lower + width * (width + 1) / 2;
  Lanes *scaled = solution + width, *pivots = scaled + width;
  Lanes* entry = lower;
  for_each_packed(width, [&](Index r, Index c, Index at) {
    *entry++ = broadcast(gram_(r, c)) - make_lanes([&](Index l) { return unit_grams_(l, at); });
  });
  for (Index k = 0; k < width; ++k) {
    solution[k] = make_lanes([&](Index l) { return -unit_sums_(l, k); });
  }

  // det(A - A_g) / det(A) is at most the share of any direction that the other units keep.
  Lanes determinant = broadcast(1), least = determinant;
  for (Index c = 0; c < width; ++c) {
    if (width > 256) team_.check();
    Lanes* row = lower + c * (c + 1) / 2;
    Lanes pivot = row[c];
    for (Index k = 0; k < c; ++k) {
      scaled[k] = row[k] * pivots[k];
      pivot -= row[k] * scaled[k];
    }
    pivots[c] = pivot;
    const Lanes kept = pivot * broadcast(1 / (root_(c, c) * root_(c, c)));
    determinant *= kept;
    least = make_lanes([&](Index l) { return std::min<double>(least[l], kept[l]); });
    const Lanes inverse = broadcast(1) / pivot;
    const Index rest = width + 1 - (width - c) % 4;
    for (Index r = c + 1; r < rest; r += 4) finish_entries<4>(lower, scaled, inverse, r, c);
    for (Index r = rest; r <= width; ++r) finish_entries<1>(lower, scaled, inverse, r, c);
  }
  for (Index r = width - 1; r > 0; --r) {
    const Lanes* row = lower + r * (r + 1) / 2;
    const Lanes known = solution[r];
    for (Index k = 0; k < r; ++k) solution[k] -= row[k] * known;
  }

  for (Index lane = 0; lane < static_cast<Index>(waiting_.size()); ++lane) {
    for (Index k = 0; k < width; ++k) shifts_(waiting_[lane], k) = solution[k][lane];
    bool is_firm = least[lane] > kFragileShare;
    if (is_firm && !(determinant[lane] > kFragileShare)) {
      if (!downdated_.data) downdated_ = Matrix::zeros(width, width);
      for (Index c = 0; c < width; ++c) {
        downdated_(c, c) = std::sqrt(pivots[c][lane]);
        for (Index k = 0; k < c; ++k)
          downdated_(k, c) = lower[c * (c + 1) / 2 + k][lane] * downdated_(k, k);
      }
      is_firm = keeps_every_direction(root_, downdated_);
    }
    if (!is_firm) fragile_.push_back(waiting_[lane]);
  }
  waiting_.clear();
}

void UnitSolver::downdate(Index unit, View<double> rows, const double* unit_sum) {
  note_path(Path::kDowndatedUnits);
  const Index width = width_;
  if (!downdated_.data) downdated_ = Matrix::zeros(width, width);
  double* shift = shifts_.row(unit);
  double determinant = 1;
  // Row k of the factor takes every rotation before row k + 1 is needed, so it is read once.
  for (Index k = 0; k < width; ++k) {
    double* factor_row = downdated_.row(k);
    std::copy(root_.row(k) + k, root_.row(k) + width, factor_row + k);
    for (Index n = 0; n < rows.rows; ++n) {
      double* x = rows.row(n);
      const double sine = x[k] / factor_row[k], kept = 1 - sine * sine;
      determinant *= kept;
      if (!(kept > kFragileShare)) {
        std::fill_n(shift, width, 0.0);
        return fragile_.push_back(unit);
      }
      const double cosine = std::sqrt(kept), secant = 1 / cosine;
      factor_row[k] *= cosine;
      for (Index c = k + 1; c < width; ++c) {
        factor_row[c] = (factor_row[c] - sine * x[c]) * secant;
        x[c] = cosine * x[c] - sine * factor_row[c];
      }
    }
  }
  for (Index k = 0; k < width; ++k) shift[k] = -unit_sum[k];
  solve_with_root(downdated_, shift);
  if (!(determinant > kFragileShare) && !keeps_every_direction(root_, downdated_))
    fragile_.push_back(unit);
}

const std::vector<Index>& UnitSolver::finish() {
  if (!waiting_.empty()) solve_waiting();
  return fragile_;
}

LeaveOneOut solve_units(MatrixView gram, MatrixView unit_grams, MatrixView unit_sums,
                        const Team& team) {
  const Matrix root = cholesky(gram);
  LeaveOneOut result{Matrix::unset(unit_sums.rows, gram.rows), {}};
  const Blocks blocks = Blocks::of(unit_sums.rows, 16 + 32768 / gram.size());
  std::vector<std::vector<Index>> fragile(blocks.count);
  team.for_each(blocks.count, [&](Index block, int) {
    UnitSolver solver(gram, root, result.shifts, team);
    for (Index unit = blocks.begin(block); unit < blocks.end(block); ++unit) {
      team.check();
      solver.factor(unit, unit_grams.row(unit), unit_sums.row(unit));
    }
    fragile[block] = solver.finish();
  });
  for (const auto& part : fragile) {
    result.fragile.insert(result.fragile.end(), part.begin(), part.end());
  }
  return result;
}

}  // namespace dyadreg
