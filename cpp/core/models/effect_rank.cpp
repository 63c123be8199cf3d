// Sparse Gaussian elimination, modulo a prime so that no tolerance is involved. For two ordinary
// sets it reduces to union-find on the graph of levels; it also covers α_i + α_j, which that
// cannot.
#include <array>
#include <numeric>

#include "core/base/random.hpp"
#include "core/models/effects.hpp"

namespace dyadreg {
namespace {

constexpr std::uint64_t kPrime = 4294967291u;

struct Term {
  Index level;
  std::uint64_t factor;
};
using Combination = std::vector<Term>;

std::uint64_t reciprocal(std::uint64_t value) {
  if (value == 1 || value == kPrime - 1) return value;
  std::uint64_t result = 1;
  for (std::uint64_t power = kPrime - 2; power; power >>= 1, value = value * value % kPrime) {
    if (power & 1) result = result * value % kPrime;
  }
  return result;
}

void collect_terms(Combination& terms) {
  std::sort(terms.begin(), terms.end(), [](Term a, Term b) { return a.level < b.level; });
  std::size_t kept = 0;
  for (std::size_t n = 0; n < terms.size();) {
    Term sum = terms[n++];
    while (n < terms.size() && terms[n].level == sum.level) {
      sum.factor = (sum.factor + terms[n++].factor) % kPrime;
    }
    if (sum.factor) terms[kept++] = sum;
  }
  terms.resize(kept);
}

class Elimination {
 public:
  explicit Elimination(Index levels)
      : solved_(levels), value_(levels), dependants_(levels, 1), sample_(levels) {
    for (Index level = 0; level < levels; ++level) {
      const std::uint64_t bits = bits_at(level);
      sample_[level] = {(bits >> 32) % kPrime, (bits & 0xFFFFFFFF) % kPrime};
    }
  }

  // Whether Σ terms is known to be zero. This costs no algebra, and is wrong once in 10¹⁹ times.
  bool implies(const Combination& terms) const { return evaluate(terms) == Sample{}; }
  Index work() const { return work_; }

  // Imposes Σ terms = 0, and says whether that was new.
  bool impose(const Combination& terms) {
    for (const Term& term : terms) bring_up_to_date(term.level);
    substitute(terms, scratch_);
    if (scratch_.empty()) return false;
    // Solving for the level that fewest others depend on keeps the chains short.
    const Term pivot = *std::min_element(scratch_.begin(), scratch_.end(), [&](Term a, Term b) {
      return dependants_[a.level] < dependants_[b.level];
    });
    const std::uint64_t scale = kPrime - reciprocal(pivot.factor);
    for (const Term& term : scratch_) {
      if (term.level == pivot.level) continue;
      value_[pivot.level].push_back({term.level, term.factor * scale % kPrime});
      dependants_[term.level] += dependants_[pivot.level];
    }
    solved_[pivot.level] = true;
    sample_[pivot.level] = evaluate(value_[pivot.level]);
    return true;
  }

 private:
  // A level's value at two random points.
  using Sample = std::array<std::uint64_t, 2>;

  Sample evaluate(const Combination& terms) const {
    Sample sum{};
    for (const Term& term : terms) {
      for (int k = 0; k < 2; ++k) {
        const std::uint64_t value = sample_[term.level][k];
        sum[k] += term.factor == 1 ? value : term.factor * value % kPrime;
      }
    }
    return {sum[0] % kPrime, sum[1] % kPrime};
  }

  void substitute(const Combination& terms, Combination& out) {
    out.clear();
    for (const Term& term : terms) {
      if (!solved_[term.level]) out.push_back(term);
      for (const Term& inner : value_[term.level]) {
        out.push_back({inner.level, inner.factor * term.factor % kPrime});
      }
    }
    work_ += static_cast<Index>(out.size());
    collect_terms(out);
  }

  bool is_stale(Index level) const {
    const Combination& terms = value_[level];
    return std::any_of(terms.begin(), terms.end(), [&](Term t) { return solved_[t.level]; });
  }

  // Rewrites a solved level in terms of levels that are still free.
  void bring_up_to_date(Index level) {
    if (is_stale(level)) stack_.push_back(level);
    while (!stack_.empty()) {
      const Index top = stack_.back();
      const std::size_t depth = stack_.size();
      for (const Term& term : value_[top]) {
        if (is_stale(term.level)) stack_.push_back(term.level);
      }
      if (stack_.size() > depth) continue;
      substitute(value_[top], scratch_);
      value_[top] = scratch_;
      sample_[top] = evaluate(scratch_);
      stack_.pop_back();
    }
  }

  std::vector<char> solved_;
  std::vector<Combination> value_;
  std::vector<double> dependants_;
  std::vector<Sample> sample_;
  Index work_ = 0;
  std::vector<Index> stack_;
  Combination scratch_;
};

}  // namespace

Index effect_rank(const std::vector<EffectSet>& sets, Index count, const Team& team) {
  std::vector<Index> first_level{0};
  for (const EffectSet& set : sets) first_level.push_back(first_level.back() + set.levels);
  Elimination elimination(first_level.back());
  Combination row;
  Index rank = 0;
  for (Index n = 0; n < count; ++n) {
    if (n % 256 == 0) team.check();
    row.clear();
    for (std::size_t s = 0; s < sets.size(); ++s) {
      row.push_back({first_level[s] + sets[s].codes[n], 1});
      if (sets[s].second_codes) row.push_back({first_level[s] + sets[s].second_codes[n], 1});
    }
    if (!elimination.implies(row)) rank += elimination.impose(row);
    if (sets.size() > 2 && elimination.work() > 20'000'000 + 30 * count) return -1;
  }
  return rank;
}

}  // namespace dyadreg
