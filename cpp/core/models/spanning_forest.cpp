#include "core/models/spanning_forest.hpp"

#include <cmath>
#include <numeric>

namespace dyadreg {
namespace {

// Disjoint sets, in which each node knows its heights above its parent.
class Forest {
 public:
  Forest(Index nodes, Index width)
      : parents_(nodes), sizes_(nodes, 1), heights_(Matrix::zeros(nodes, width)) {
    std::iota(parents_.begin(), parents_.end(), Index{0});
  }

  // After this the node's heights are above the root. Trees are joined by size, so none is deep.
  Index root(Index node) {
    const Index parent = parents_[node];
    if (parents_[parent] == parent) return parent;
    parents_[node] = root(parent);
    for (Index k = 0; k < heights_.cols; ++k) heights_(node, k) += heights_(parent, k);
    return parents_[node];
  }
  const double* heights(Index node) const { return heights_.row(node); }

  // Of two roots, of which the first is higher by `gaps`.
  void join(Index high, Index low, const double* gaps) {
    const bool keeps_high = sizes_[high] > sizes_[low];
    const Index child = keeps_high ? low : high, parent = keeps_high ? high : low;
    for (Index k = 0; k < heights_.cols; ++k) heights_(child, k) = keeps_high ? -gaps[k] : gaps[k];
    parents_[child] = parent;
    sizes_[parent] += sizes_[child];
  }

 private:
  std::vector<Index> parents_, sizes_;
  Matrix heights_;
};

}  // namespace

std::vector<Matrix> effects_by_forest(const Model& model, const std::vector<MatrixView>& added,
                                      const Team& team) {
  constexpr double kRounding = 1e-12;  // of a column's largest value
  const std::vector<EffectSet>& sets = model.effects->sets;
  const auto is_plain = [](const EffectSet& set) { return !set.second_codes && !set.values; };
  if (sets.size() != 2 || !is_plain(sets[0]) || !is_plain(sets[1])) return {};

  // A level's height is its effect in the first set, and minus that in the second.
  const Index width = model.rows.width(), shift = sets[0].levels;
  Forest forest(shift + sets[1].levels, width);
  std::vector<double> gaps(width), largest(width), missed(width);
  for (Index n = 0; n < model.rows.count; ++n) {
    if (n % (1 << 16) == 0) team.check();
    const Index i = sets[0].codes[n], j = sets[1].codes[n];
    const Index high = forest.root(i), low = forest.root(shift + j);
    for (Index k = 0; k < width; ++k) {
      const double sum = model.rows.x[k][n] + (added.empty() ? 0 : added[0](i, k) + added[1](j, k));
      gaps[k] = sum - forest.heights(i)[k] + forest.heights(shift + j)[k];
      largest[k] = std::max(largest[k], std::abs(sum));
      if (high == low) missed[k] = std::max(missed[k], std::abs(gaps[k]));
    }
    if (high != low) forest.join(high, low, gaps.data());
  }
  for (Index k = 0; k < width; ++k) {
    if (!(missed[k] <= kRounding * largest[k])) return {};
  }
  std::vector<Matrix> values;
  for (const Index s : {0, 1}) {
    const View<double> own = values.emplace_back(Matrix::unset(sets[s].levels, width));
    for (Index l = 0; l < own.rows; ++l) {
      forest.root(s * shift + l);
      for (Index k = 0; k < width; ++k) own(l, k) = (1 - 2 * s) * forest.heights(s * shift + l)[k];
    }
  }
  return values;
}

}  // namespace dyadreg
