#include "core/jackknife/carried.hpp"

#include "core/jackknife/small_solves.hpp"
#include "core/models/absorb.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {

std::optional<Carried> Carried::of(const Linearised& full, bool all, const Team& team) {
  const Effects& effects = full.effects;
  const Index count = all ? effects.nodes() : effects.levels, stride = padded(count);
  Carried carried;
  if (!count) return carried;
  // A level that only light rows keep alive could pass for one that a deletion has emptied.
  const WeightRange range(full.weights.data, full.rows());
  if (!all && range.most > 1e6 * range.least) return std::nullopt;

  // The dummies' Gram; after it, the part that the groups' means explain; and those means.
  Matrix sums = Matrix::zeros(count * count + packed_size(count));
  Matrix means = Matrix::zeros(effects.nodes() - count, stride);
  const Blocks blocks{effects.groups(), Blocks::of(full.rows(), 8192 + sums.size(), 16).count};
  sum_blocks(team, blocks, sums, [&](Index begin, Index end, double* out) {
    Matrix scaled = Matrix::unset(stride);
    for (Index group = begin; group < end; ++group) {
      if (group % 256 == 0) team.check();
      double total = 0;
      for (Index n = effects.group_starts[group]; n < effects.group_starts[group + 1]; ++n) {
        const double weight = full.weights[n];
        total += weight;
        full.for_each_node(n, [&](Code a) {
          if (a >= count) return;
          if (means.rows) means(group, a) += weight;
          full.for_each_node(n, [&](Code b) {
            if (b < count) out[a * count + b] += weight;
          });
        });
      }
      if (!means.rows || total == 0) continue;
      set_scaled(scaled.data, means.row(group), 1 / std::sqrt(total), stride);
      add_outer_rows(scaled.data, 1, count, out + count * count);
      set_scaled(means.row(group), means.row(group), 1 / total, stride);
    }
  });

  // Elimination on [Gram, I] leaves an orthonormal basis on the right.
  const Matrix explained = unpack(&sums[count * count], count);
  Matrix table = Matrix::zeros(count, 2 * stride);
  const auto scale = [&](Index a) { return 1 / std::sqrt(std::max(sums[a * count + a], 1e-300)); };
  for (Index a = 0; a < count; ++a) {
    for (Index b = 0; b < count; ++b) {
      table(a, b) = (sums[a * count + b] - explained(a, b)) * scale(a) * scale(b);
    }
    table(a, stride + a) = scale(a);
  }
  Matrix basis = Matrix::zeros(count, stride);
  std::vector<char> done;
  const bool is_clear = eliminate_rows(table, 0, done, [&](Index pivot) {
    const double norm = std::sqrt(table(pivot, pivot));
    for (Index a = 0; a < count; ++a) basis(a, carried.rank_) = table(pivot, stride + a) / norm;
    ++carried.rank_;
  });
  if (!is_clear) return std::nullopt;

  carried.by_node_ = Matrix::unset(effects.nodes(), padded(carried.rank_));
  const View<double> by_node = carried.by_node_;
  for (Index a = 0; a < count; ++a) std::copy_n(basis.row(a), by_node.cols, by_node.row(a));
  for_ranges(team, means.rows, [&](Index begin, Index end) {
    for (Index group = begin; group < end; ++group) {
      double* mean = by_node.row(count + group);
      multiply_row(means.row(group), {by_node.data, count, by_node.cols}, mean);
      set_scaled(mean, mean, -1, by_node.cols);
    }
  });
  return carried;
}

}  // namespace dyadreg
