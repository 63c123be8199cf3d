// The Cholesky factor for all the effects, in an order of least degree. Finding that order is slow,
// but it suits networks that branch or have a few long links, which an envelope does not.
#include "core/base/paths.hpp"
#include "core/models/fill.hpp"
#include "core/models/level_factor.hpp"

namespace dyadreg {
namespace {

class SparseFactor : public LevelFactorOf<SparseFactor> {
 public:
  SparseFactor(const Effects& effects, const Fill& fill, const double* weights, const Team& team)
      : fill_(fill),
        levels_(effects.levels),
        diagonal_(Matrix::zeros(fill.size())),
        lower_(Matrix::zeros(fill.rows.size())) {
    note_path(Path::kSparseLevels);
    effects.for_each_row([&](Index n, View<const Code> nodes) {
      for (const Code a : nodes) {
        for (const Code b : nodes) {
          const Index row = fill.position[a], column = fill.position[b];
          if (row >= column)
            (row == column ? diagonal_[row] : lower_[fill.entry(row, column)]) += weights[n];
        }
      }
    });
    factor(team);
  }

  template <class T, class AllOf>
  void apply(T* values, const double* scales, Array<T>& scratch, const AllOf& all_of) const {
    const Index size = fill_.size();
    if (scratch.rows != size) scratch = Array<T>::unset(size);
    T* x = scratch.data;
    std::fill_n(x, size, all_of(0));
    for (Index l = 0; l < levels_; ++l) x[fill_.position[l]] = values[l];
    for (Index c = 0; c < size; ++c) {
      const T known = x[c] = x[c] * all_of(diagonal_[c]);
      for (Index at = fill_.starts[c]; at < fill_.starts[c + 1]; ++at)
        x[fill_.rows[at]] -= all_of(lower_[at]) * known;
    }
    for (Index c = size - 1; c >= 0; --c) {
      T sum = x[c];
      for (Index at = fill_.starts[c]; at < fill_.starts[c + 1]; ++at)
        sum -= all_of(lower_[at]) * x[fill_.rows[at]];
      x[c] = sum * all_of(diagonal_[c]);
    }
    for (Index l = 0; l < levels_; ++l) {
      // A level may have had no weight when the factor was made.
      const Index position = fill_.position[l];
      values[l] =
          diagonal_[position] > 0 && scales[l] > 0 ? x[position] : values[l] * all_of(scales[l]);
    }
  }

 private:
  // Column by column. An earlier column waits in the list of the row of its next entry.
  void factor(const Team& team) {
    const Index size = fill_.size();
    std::vector<double> column(size);
    std::vector<Index> cursors(fill_.starts), first_waiting(size, -1), next_waiting(size);
    const auto wait = [&](Index k) {
      if (cursors[k] < fill_.starts[k + 1])
        next_waiting[k] = std::exchange(first_waiting[fill_.rows[cursors[k]]], k);
    };
    for (Index c = 0; c < size; ++c) {
      if (c % 256 == 0) team.check();
      for (Index k = first_waiting[c], next; k >= 0; k = next) {
        next = next_waiting[k];
        const double entry = lower_[cursors[k]];
        for (Index at = cursors[k]++; at < fill_.starts[k + 1]; ++at)
          column[fill_.rows[at]] += entry * lower_[at];
        wait(k);
      }
      diagonal_[c] = reciprocal_root(diagonal_[c] - column[c], diagonal_[c]);
      for (Index at = fill_.starts[c]; at < fill_.starts[c + 1]; ++at) {
        lower_[at] = (lower_[at] - std::exchange(column[fill_.rows[at]], 0)) * diagonal_[c];
      }
      wait(c);
    }
  }

  const Fill& fill_;
  Index levels_;
  Matrix diagonal_, lower_;  // the diagonal as its reciprocals
};

}  // namespace

std::shared_ptr<const LevelFactor> sparse_factor(const Effects& effects, const double* weights,
                                                 const Team& team) {
  const Fill* fill = effects.fill(team);
  return fill ? std::make_shared<SparseFactor>(effects, *fill, weights, team) : nullptr;
}

}  // namespace dyadreg
