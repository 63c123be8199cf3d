// The groups' dummies are independent, and leave the differences between the rows of each group.
// With one more ordinary set, those join its levels into parts. Otherwise they go through sparse
// Gaussian elimination, modulo a prime so that no tolerance is involved.
#include <array>
#include <cmath>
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

std::uint64_t raised(std::uint64_t value, std::uint64_t power) {
  std::uint64_t result = 1;
  for (; power; power >>= 1, value = value * value % kPrime) {
    if (power & 1) result = result * value % kPrime;
  }
  return result;
}

std::uint64_t reciprocal(std::uint64_t value) {
  return value == 1 || value == kPrime - 1 ? value : raised(value, kPrime - 2);
}

// A double is a whole number times a power of two. All are scaled alike, to make that positive.
std::uint64_t residue(double value) {
  int exponent = 0;
  const auto whole =
      static_cast<std::uint64_t>(std::ldexp(std::frexp(std::abs(value), &exponent), 53));
  const std::uint64_t size = whole % kPrime * raised(2, exponent + 1100) % kPrime;
  return value < 0 ? (kPrime - size) % kPrime : size;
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

  // A level's value at two random points.
  using Sample = std::array<std::uint64_t, 2>;

  // Two sums of levels are known to be equal if these are. That costs no algebra, and is wrong once
  // in 10¹⁹ times.
  Sample sum_of(const Code* levels, Index count) const {
    Sample sum{};
    for (Index s = 0; s < count; ++s) {
      for (int k = 0; k < 2; ++k) sum[k] += sample_[levels[s]][k];
    }
    return {sum[0] % kPrime, sum[1] % kPrime};
  }
  bool is_known(const Combination& terms) const { return evaluate(terms) == Sample{}; }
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

// Of the differences, where each row has one level.
Index rank_by_joining(const Effects& effects) {
  std::vector<Code> parents(effects.levels);
  std::iota(parents.begin(), parents.end(), 0);
  const auto root_of = [&](Code level) {
    while (parents[level] != parents[parents[level]])
      level = parents[level] = parents[parents[level]];
    return parents[level];
  };
  Index rank = 0;
  for (Index group = 0; group < effects.groups() && rank + 1 < effects.levels; ++group) {
    const Index first = effects.group_starts[group], last = effects.group_starts[group + 1];
    Code root = first < last ? root_of(effects.slots[first]) : 0;
    for (Index n = first + 1; n < last; ++n) {
      const Code other = root_of(effects.slots[n]);
      if (other == root) continue;
      parents[std::max(root, other)] = std::min(root, other);
      root = std::min(root, other);
      ++rank;
    }
  }
  return rank;
}

Index most_work(const Effects& effects) { return 20'000'000 + 30 * effects.order.rows; }

Index rank_by_elimination(const Effects& effects, const Team& team) {
  const bool is_grouped = effects.grouped_set >= 0;
  const Index slots = effects.slots.cols, own = is_grouped ? slots : 0;
  // Each ordinary set adds up to one, as the groups do, and α_i + α_j to two.
  const Index most = effects.levels - static_cast<Index>(effects.sets.size()) + 1;
  Elimination elimination(effects.levels);
  Combination row;
  Index rank = 0;
  for (Index group = 0; group < effects.groups() && rank < most; ++group) {
    if (group % 64 == 0) team.check();
    const Index first = effects.group_starts[group], last = effects.group_starts[group + 1];
    const Code* base = effects.slots.row(first);
    Elimination::Sample known = elimination.sum_of(base, first < last ? own : 0);
    for (Index n = first + is_grouped; n < last; ++n) {
      const Elimination::Sample sum = elimination.sum_of(effects.slots.row(n), slots);
      if (sum[0] == known[0] && sum[1] == known[1]) continue;
      row.clear();
      for (Index s = 0; s < slots; ++s) row.push_back({effects.slots(n, s), 1});
      for (Index s = 0; s < own; ++s) row.push_back({base[s], kPrime - 1});
      rank += elimination.impose(row);
      known = elimination.sum_of(base, own);
      if (effects.sets.size() > 2 && elimination.work() > most_work(effects)) return -1;
    }
  }
  return rank;
}

Index rank_with_slopes(const Effects& effects, const Team& team) {
  const bool is_grouped = effects.grouped_set >= 0;
  Elimination elimination(effects.levels);
  Combination row, base;
  const auto add_terms = [&](Index n, bool subtract, Combination& terms) {
    for (Index s = 0; s < effects.slots.cols; ++s) {
      const double value = effects.exact_value(n, s);
      const std::uint64_t factor = s < effects.intercept_slots ? 1 : residue(value);
      terms.push_back({effects.slots(n, s), subtract ? (kPrime - factor) % kPrime : factor});
    }
  };
  Index rank = 0;
  for (Index group = 0; group < effects.groups(); ++group) {
    if (group % 64 == 0) team.check();
    const Index first = effects.group_starts[group], last = effects.group_starts[group + 1];
    base.clear();
    if (is_grouped && first < last) add_terms(first, true, base);
    for (Index n = first + is_grouped; n < last; ++n) {
      add_terms(n, false, row = base);
      if (elimination.is_known(row)) continue;
      rank += elimination.impose(row);
      if (elimination.work() > most_work(effects)) return -1;
    }
  }
  return rank;
}

}  // namespace

Index effect_rank(const Effects& effects, const Team& team) {
  const bool is_grouped = effects.grouped_set >= 0;
  Index groups = 0;
  for (Index g = 0; is_grouped && g < effects.groups(); ++g)
    groups += effects.group_starts[g] < effects.group_starts[g + 1];
  if (!effects.levels) return groups;
  const Index rest = effects.has_slopes()                    ? rank_with_slopes(effects, team)
                     : is_grouped && effects.slots.cols == 1 ? rank_by_joining(effects)
                                                             : rank_by_elimination(effects, team);
  return rest < 0 ? -1 : groups + rest;
}

}  // namespace dyadreg
