#include "core/jackknife/expansion.hpp"

#include <limits>

#include "core/base/eigen.hpp"
#include "core/base/paths.hpp"
#include "core/jackknife/expanded_averages.hpp"
#include "core/jackknife/small_solves.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

// Some rows, with all that the family needs to evaluate them again.
class RowBatch {
 public:
  RowBatch(const Linearised& full, const Carried& carried)
      : full_(full), carried_(carried), stride_(padded(full.spanning + carried.rank())) {}

  template <class RowOf>
  void fill(Index count, Index known, const RowOf& row_of) {
    constexpr Index kAhead = 12;
    count_ = count;
    if (!values_.data || count > values_.cols) {
      values_ = Matrix::unset(6, 2 * count, full_.effects.space);
      // A row is written in whole registers, which may spill into the next.
      x_ = Matrix::unset(2 * count * stride_ + full_.panel.cols + carried_.room(), 1,
                         full_.effects.space);
    }
    const Rows& given = full_.fit.model.rows;
    const Index* order = full_.is_grouped() ? full_.effects.order.data : nullptr;
    const Index size = full_.spanning + carried_.rank();
    for (Index at = 0; at < count; ++at) {
      const Index n = row_of(at), row = order ? order[n] : n;
      const Index next = row_of(std::min(at + kAhead, known - 1));
      const Index soon = order ? order[row_of(std::min(at + kAhead / 2, known - 1))] : next;
      full_.request_row(next);
      if (order) prefetch(order + next);
      prefetch(&given.y[soon]);
      prefetch(&full_.fit.eta[soon]);
      set_scaled(x(at), full_.panel.row(n), 1, full_.panel.cols);
      carried_.write(full_, n, x(at) + full_.spanning);
      std::fill(x(at) + size, x(at) + stride_, 0.0);
      values_(kOutcome, at) = given.y[row];
      values_(kPrior, at) = given.weights.data ? given.weights[row] : 1;
      values_(kIndex, at) = full_.fit.eta[row];
      values_(kWeight, at) = full_.weights[n];
      values_(kResidual, at) = full_.panel(n, full_.spanning);
    }
  }

  // Sets the weights and residuals to those after each index has moved by move(at).
  template <class Move>
  void evaluate(const Move& move) {
    for (Index at = 0; at < count_; ++at) values_(kMoved, at) = values_(kIndex, at) + move(at);
    full_.family.working_values(count_, values_.row(kOutcome), values_.row(kPrior),
                                values_.row(kMoved), values_.row(kWeight), values_.row(kResidual));
  }

  double* x(Index at) const { return x_.data + at * stride_; }
  double weight(Index at) const { return values_(kWeight, at); }
  double score(Index at) const { return weight(at) * values_(kResidual, at); }

 private:
  enum Value : Index { kOutcome, kPrior, kIndex, kMoved, kWeight, kResidual };

  const Linearised& full_;
  const Carried& carried_;
  Index stride_, count_ = 0;
  Matrix x_, values_;
};

// Writes x_a x_b for each b <= a.
void pair_products(const double* x, Index size, double twice, double* out) {
  for (Index a = 0; a < size; ++a) {
    for (Index b = 0; b < a; ++b) *out++ = twice * x[a] * x[b];
    *out++ = x[a] * x[a];
  }
}

// With h a row's curvature as a function of its index, the total score at a shift d is
// -d - ½ Σ h' (x'd)² x, and a remainder whose norm is at most exp(spread |d|) |d|² √(d'Md) / 6.
struct ScoreExpansion {
  ScoreExpansion(const Linearised& full, const Carried& carried, const Team& team);

  Index size, stride;
  Matrix bends;       // Σ h' x_a x_b x, with a row for each b <= a
  Matrix remainder;   // M = Σ h (h''/h)² |x|⁴ x x', with padded rows
  double spread = 0;  // the most that log h can change in any row, for each unit of |d|
};

ScoreExpansion::ScoreExpansion(const Linearised& full, const Carried& carried, const Team& team)
    : size(full.spanning + carried.rank()), stride(padded(size)) {
  constexpr Index kBatch = 128;
  constexpr double kStep = 1e-3;  // of the differences that give h' and h''
  const Index pairs = size * (size + 1) / 2;
  Matrix sums = Matrix::zeros(pairs * stride + packed_size(size));
  const Blocks blocks = Blocks::of(full.rows(), 4096 + sums.size(), 16);
  std::vector<double> spreads(blocks.count);
  sum_blocks(team, blocks, sums, [&](Index begin, Index end, double* out) {
    RowBatch batch(full, carried);
    Dense products(kBatch, pairs), bent(kBatch, stride);
    Eigen::Map<Dense> total(out, pairs, stride);
    double above[kBatch], most = 0;
    for (Index first = begin; first < end; first += kBatch) {
      team.check();
      const Index count = std::min(kBatch, end - first);
      batch.fill(count, end - first, [first](Index at) { return first + at; });
      batch.evaluate([](Index) { return kStep; });
      for (Index at = 0; at < count; ++at) above[at] = batch.weight(at);
      batch.evaluate([](Index) { return -kStep; });
      for (Index at = 0; at < count; ++at) {
        const double h = full.weights[first + at], below = batch.weight(at);
        const double slope = (above[at] - below) / (2 * kStep), scale = h > 0 ? 1 / h : 0;
        // h'' can pass through zero, so it counts as no less than in an exponential loss.
        const double rate = std::max(1.0, std::abs(slope * scale));
        const double bend = std::abs(above[at] + below - 2 * h) * scale / (kStep * kStep);
        double* x = batch.x(at);
        const double leverage = dot(x, x, stride);
        most = std::max(most, rate * rate * leverage);
        pair_products(x, size, 1, &products(at, 0));
        set_scaled(&bent(at, 0), x, slope, stride);
        set_scaled(x, x, std::sqrt(h) * std::max(bend, rate * rate) * leverage, stride);
      }
      total.noalias() += products.topRows(count).transpose() * bent.topRows(count);
      add_outer_rows(batch.x(0), count, size, out + pairs * stride);
    }
    spreads[blocks.block_at(begin)] = std::sqrt(most);
  });
  bends = Matrix::copy_of({sums.data, pairs, stride});
  remainder = pad_rows(unpack(&sums[pairs * stride], size));
  spread = *std::max_element(spreads.begin(), spreads.end());
}

class ExpandedRefit {
 public:
  ExpandedRefit(const Linearised& full, const Carried& carried, const ScoreExpansion& total,
                const ExpandedAverages* averages)
      : full_(full),
        total_(total),
        averages_(averages),
        stride_(total.stride),
        own_(full, carried),
        scaled_(Matrix::unset(rows_in_cache(stride_), stride_)),
        packed_(Matrix::unset(packed_size(total.size))),
        root_(Matrix::unset(total.size, total.size)),
        products_(Matrix::unset(total.bends.rows)),
        shift_(Matrix::zeros(stride_)),
        step_(Matrix::zeros(stride_)) {}

  void solve(Index unit, Shifts& shifts) {
    const Index first = full_.index.begin(unit);
    count_ = full_.index.degree(unit);
    own_.fill(count_, full_.index.size() - first,
              [&](Index at) { return full_.index.row(first + at); });
    const double share = factor();
    shifts.fragile[unit] = std::isnan(share);
    if (shifts.fragile[unit]) return;
    std::fill(shift_.begin(), shift_.end(), 0.0);
    std::fill(step_.begin(), step_.end(), 0.0);
    shifts.doubts[unit] = take_step();
    full_.coordinates.from_working(shift_.data, shifts.values.row(unit));
    if (averages_) full_.fit.averages->guess(unit, shifts.values.row(unit));
    shifts.errors[unit] = refine(share, shifts.doubts[unit]);
    if (std::isinf(shifts.errors[unit])) return;
    full_.coordinates.from_working(shift_.data, shifts.values.row(unit));
    if (averages_) {
      const auto move = [&](Index at) { return dot(own_.x(at), shift_.data, stride_); };
      shifts.errors[unit] +=
          averages_->write_changes(unit, shift_.data, move, shifts.values.row(unit));
    }
    shifts.doubts[unit] = shifts.errors[unit];
  }

 private:
  double norm(const double* vector) const { return std::sqrt(dot(vector, vector, stride_)); }

  // Factors I - A. Returns the trace of A, or NaN if the unit is fragile.
  double factor() {
    std::fill(packed_.begin(), packed_.end(), 0.0);
    for (Index first = 0; first < count_; first += scaled_.rows) {
      const Index count = std::min(scaled_.rows, count_ - first);
      for (Index at = 0; at < count; ++at) {
        set_scaled(scaled_.row(at), own_.x(first + at), std::sqrt(own_.weight(first + at)),
                   stride_);
      }
      add_outer_rows(scaled_.data, count, root_.rows, packed_.data);
    }
    double trace = 0;
    for_each_packed(root_.rows, [&](Index r, Index c, Index at) {
      root_(c, r) = (r == c) - packed_[at];
      trace += r == c ? packed_[at] : 0;
    });
    return factor_if_firm(root_, scaled_.data) ? trace : std::numeric_limits<double>::quiet_NaN();
  }

  // `step_` holds the total score. Returns the step's length.
  double take_step() {
    for (Index at = 0; at < count_; ++at)
      add_scaled(step_.data, own_.x(at), -own_.score(at), stride_);
    solve_with_root(root_, step_.data);
    add_scaled(shift_.data, step_.data, 1, stride_);
    return norm(step_.data);
  }

  // Iterates from the first step, of this `length`, and returns a bound on the error.
  double refine(double share, double length) {
    for (int round = 0; round < 8; ++round) {
      const double size = norm(shift_.data), growth = std::exp(total_.spread * size);
      // The least information that the other rows can have in any direction, on the way.
      const double information = 1 / growth - share * growth;
      if (!(information > 0.25)) break;
      multiply_row(shift_.data, total_.remainder, step_.data);
      const double truncation =
          growth * size * size * std::sqrt(std::abs(dot(shift_.data, step_.data, stride_))) / 6;

      own_.evaluate([&](Index at) { return dot(own_.x(at), shift_.data, stride_); });
      pair_products(shift_.data, root_.rows, 2, products_.data);
      multiply_row(products_.data, total_.bends, step_.data);
      set_scaled(step_.data, step_.data, -0.5, stride_);
      add_scaled(step_.data, shift_.data, -1, stride_);
      length = take_step();
      // The factor is of the information at no shift, which has changed by at most growth - 1.
      const double unsolved = length * (growth - 1) * (1 + share);
      if (unsolved <= std::max(truncation, 1e-9 * size))
        return (truncation + unsolved) / information;
    }
    return std::numeric_limits<double>::infinity();
  }

  const Linearised& full_;
  const ScoreExpansion& total_;
  const ExpandedAverages* averages_;  // or null
  Index stride_, count_ = 0;
  RowBatch own_;
  Matrix scaled_, packed_, root_, products_, shift_, step_;
};

}  // namespace

Shifts expanded_shifts(const Linearised& full, const Carried& carried, const Team& team) {
  note_path(Path::kExpansion);
  const ScoreExpansion total(full, carried, team);
  std::optional<ExpandedAverages> averages;
  if (full.averages) averages.emplace(full, carried, team);
  Shifts shifts(full.fit.dyads.units, full.outputs());
  std::vector<std::optional<ExpandedRefit>> refits(team.threads);
  for_each_unit(full, team, [&](Index unit, int worker) {
    if (!refits[worker])
      refits[worker].emplace(full, carried, total, averages ? &*averages : nullptr);
    refits[worker]->solve(unit, shifts);
  });
  return shifts;
}

}  // namespace dyadreg
