#include "core/jackknife/expanded_averages.hpp"

#include <cmath>

#include "core/base/eigen.hpp"

namespace dyadreg {
namespace {

// Adds how the form's values in some rows move with the working coefficients.
void add_gradients(const LinearForm& form, MatrixView to_user, Index first, Dense& out) {
  for (const auto& [k, column] : form.columns) {
    for (Index at = 0; at < out.rows(); ++at) {
      for (Index c = 0; c < to_user.cols; ++c) out(at, c) += column[first + at] * to_user(k, c);
    }
  }
}

}  // namespace

// A part is b f(η), where the shift d moves η by v'd and b by c'd.
ExpandedAverages::ExpandedAverages(const Linearised& full, const Carried& carried, const Team& team)
    : full_(full),
      size_(full.spanning + carried.rank()),
      terms_(Matrix::zeros(full.averages->count(), size_ + 2 * size_ * size_)) {
  constexpr Index kBatch = SortedAverages::kRun;
  const SortedAverages& averages = *full.averages;
  const MatrixView to_user = full.coordinates.to_user;
  const Blocks blocks = Blocks::of(full.rows(), 4096 + terms_.size(), 16);
  std::vector<double> spreads(blocks.count);
  sum_blocks(team, blocks, terms_, [&](Index begin, Index end, double* out) {
    Matrix effects = Matrix::zeros(carried.room() + kLanes);
    Dense x, v, c, left, bound;
    double index[kBatch], f[4][kBatch], most = 0;
    for (Index first = begin; first < end; first += kBatch) {
      team.check();
      const Index count = std::min(kBatch, end - first);
      x.resize(count, size_);
      for (Index at = 0; at < count; ++at) {
        std::copy_n(full.panel.row(first + at), full.spanning, &x(at, 0));
        carried.write(full, first + at, effects.data);
        std::copy_n(effects.data, carried.rank(), &x(at, 0) + full.spanning);
      }
      for (const AveragePart& part : averages.parts()) {
        if (part.order == AveragePart::kFactorAlone) continue;
        add_gradients(part.move, to_user, first, v = x);
        add_gradients(part.factor, to_user, first, c = Dense::Zero(count, size_));
        for (Index at = 0; at < count; ++at)
          index[at] = averages.index()[first + at] + part.move.at_estimate[first + at];
        for (int order = 0; order < 4; ++order)
          full.family.mean_derivatives(part.order + order, count, index, f[order]);
        double* terms = out + part.average * terms_.cols;
        left.resize(count, size_);
        bound.resize(count, size_);
        for (Index at = 0; at < count; ++at) {
          const double w = averages.weights()[first + at], b = part.factor.at_estimate[first + at];
          double moves = 0, scales = 0;
          for (Index k = 0; k < size_; ++k) {
            terms[k] += w * (b * f[1][at] * v(at, k) + f[0][at] * c(at, k));
            left(at, k) = w * (b * f[2][at] * v(at, k) + 2 * f[1][at] * c(at, k));
            moves += v(at, k) * v(at, k);
            scales += c(at, k) * c(at, k);
          }
          // A derivative can pass through zero, but not together with those before it.
          const double size =
              std::max({std::abs(f[1][at]), std::abs(f[2][at]), std::abs(f[3][at])});
          bound.row(at) =
              w * size * (std::abs(b) * std::sqrt(moves) / 6 + std::sqrt(scales) / 2) * v.row(at);
          const double rate = full.is_general() ? 2 + std::abs(index[at]) : 1;
          most = std::max(most, rate * rate * moves);
        }
        Eigen::Map<Dense>(terms + size_, size_, size_).noalias() += left.transpose() * v;
        Eigen::Map<Dense>(terms + size_ + size_ * size_, size_, size_).noalias() +=
            bound.transpose() * v;
      }
    }
    spreads[blocks.block_at(begin)] = std::sqrt(most);
  });
  spread_ = *std::max_element(spreads.begin(), spreads.end());
}

double ExpandedAverages::subtract_from_total(const double* working, double* sums) const {
  double squares = 0, error = 0;
  for (Index k = 0; k < size_; ++k) squares += working[k] * working[k];
  const double length = std::sqrt(squares) * std::exp(spread_ * std::sqrt(squares));
  for (Index q = 0; q < terms_.rows; ++q) {
    const double *gradient = terms_.row(q), *hessian = gradient + size_,
                 *bound = hessian + size_ * size_;
    double remainder = 0;
    sums[q] = -sums[q];
    for (Index r = 0; r < size_; ++r) {
      double slope = gradient[r];
      for (Index k = 0; k < size_; ++k) {
        slope += hessian[r * size_ + k] * working[k] / 2;
        remainder += bound[r * size_ + k] * working[r] * working[k];
      }
      sums[q] += slope * working[r];
    }
    error = std::max(error, length * remainder / full_.fit.averages->reaches[q]);
  }
  return error;
}

}  // namespace dyadreg
