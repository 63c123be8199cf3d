#include "core/base/paths.hpp"
#include "core/models/envelope.hpp"
#include "core/models/level_factor.hpp"

namespace dyadreg {
namespace {

// Adds the normal equations of these cliques, and after them each position's own weight.
void add_cliques(const Effects& effects, const Envelope& envelope, const double* weights,
                 Index begin, Index end, double* out) {
  const Cliques cliques{effects};
  const Index slots = effects.slots.cols;
  const Code* positions = envelope.positions.data();
  const Index* origins = envelope.origins.data();
  std::vector<double> sums(envelope.size());
  std::vector<Code> touched(envelope.size() + 1);
  for (Index at = begin; at < end; ++at) {
    Index count = 0;
    double total = 0;
    for (Index n = cliques.start(at), last = cliques.start(at + 1); n < last; ++n) {
      const double weight = weights[n];
      const Code* levels = effects.slots.row(n);
      total += weight;
      for (Index s = 0; weight > 0 && s < slots; ++s) {
        const Code a = positions[levels[s]];
        if (a < 0) continue;
        touched[count] = a;
        count += sums[a] == 0;
        sums[a] += weight;
        for (Index other = 0; other < s; ++other) {
          const Code b = positions[levels[other]];
          if (b >= 0) out[origins[std::max(a, b)] + std::min(a, b)] += a == b ? 2 * weight : weight;
        }
      }
    }
    const double scale = effects.grouped_set < 0 ? 0 : 1 / total;
    for (Index i = 0; i < count; ++i) {
      const Code a = touched[i];
      const double share = scale * sums[a];
      out[envelope.entries + a] += sums[a];
      out[origins[a] + a] += sums[a] - share * sums[a];
      for (Index k = 0; k < i; ++k) {
        const Code b = touched[k];
        out[origins[std::max(a, b)] + std::min(a, b)] -= share * sums[b];
      }
    }
    for (Index i = 0; i < count; ++i) sums[touched[i]] = 0;
  }
}

DYADREG_INLINE double run_product(const double* a, const double* b, Index count) {
  Lanes even{}, odd{};
  Index k = 0;
  for (; k + 2 * kLanes <= count; k += 2 * kLanes) {
    even += load(a + k) * load(b + k);
    odd += load(a + k + kLanes) * load(b + k + kLanes);
  }
  double sum = k ? sum_lanes(even + odd) : 0;
  for (; k < count; ++k) sum += a[k] * b[k];
  return sum;
}

class EnvelopeFactor : public LevelFactorOf<EnvelopeFactor> {
 public:
  EnvelopeFactor(const Effects& effects, const Envelope& envelope, const double* weights,
                 const Team& team)
      : envelope_(envelope), lower_(Matrix::zeros(envelope.entries + envelope.size())) {
    note_path(envelope.is_merged ? Path::kMergedLevels : Path::kFactoredLevels);
    const Index most =
        std::min<Index>(lower_.rows > effects.order.rows / 4 ? 2 : 8, Cliques{effects}.count());
    const Blocks blocks{Cliques{effects}.count(),
                        Blocks::of(effects.order.rows, 1 << 16, most).count};
    sum_blocks(team, blocks, lower_, [&](Index begin, Index end, double* out) {
      add_cliques(effects, envelope, weights, begin, end, out);
    });
    for (Index r = 0; r < envelope.size(); ++r) {
      if (r % 1024 == 0) team.check();
      double* row = lower_.data + envelope.origins[r];
      const Index first = envelope.firsts[r];
      for (Index c = first; c < r; ++c) {
        const double* other = lower_.data + envelope.origins[c];
        const Index from = std::max<Index>(first, envelope.firsts[c]);
        row[c] = (row[c] - run_product(row + from, other + from, c - from)) * other[c];
      }
      const double pivot = row[r] - run_product(row + first, row + first, r - first);
      row[r] = reciprocal_root(pivot, lower_[envelope.entries + r]);
    }
  }

  template <class T, class AllOf>
  void apply(T* values, const double* scales, Array<T>& scratch, const AllOf& all_of) const {
    const Index size = envelope_.size(), levels = static_cast<Index>(envelope_.positions.size());
    if (scratch.rows != size) scratch = Array<T>::unset(size);
    T* x = scratch.data;
    std::fill_n(x, size, all_of(0));
    for (Index l = 0; l < levels; ++l) {
      if (envelope_.positions[l] >= 0) x[envelope_.positions[l]] += values[l];
    }
    for (Index r = 0; r < size; ++r) {
      const double* row = lower_.data + envelope_.origins[r];
      T even = x[r], odd = all_of(0);
      Index c = envelope_.firsts[r];
      for (; c + 2 <= r; c += 2) {
        odd -= all_of(row[c]) * x[c];
        even -= all_of(row[c + 1]) * x[c + 1];
      }
      if (c < r) odd -= all_of(row[c]) * x[c];
      x[r] = (even + odd) * all_of(row[r]);
    }
    for (Index r = size - 1; r >= 0; --r) {
      const double* row = lower_.data + envelope_.origins[r];
      const T known = x[r] = x[r] * all_of(row[r]);
      for (Index c = r - 1; c >= envelope_.firsts[r]; --c) x[c] -= all_of(row[c]) * known;
    }
    for (Index l = 0; l < levels; ++l) {
      const Code position = envelope_.positions[l];
      // A level may have had no weight when the factor was made.
      const bool is_covered = position >= 0 && lower_[envelope_.origins[position] + position] > 0;
      values[l] *= all_of(is_covered && !envelope_.is_merged ? 0 : scales[l]);
      if (position >= 0 && scales[l] > 0) values[l] += x[position];
    }
  }

 private:
  const Envelope& envelope_;
  Matrix lower_;  // with the reciprocals of the diagonal
};

}  // namespace

std::shared_ptr<const LevelFactor> envelope_factor(const Effects& effects, bool may_merge,
                                                   const double* weights, const Team& team) {
  const Envelope* envelope = effects.envelope(may_merge, team);
  return envelope ? std::make_shared<EnvelopeFactor>(effects, *envelope, weights, team) : nullptr;
}

}  // namespace dyadreg
