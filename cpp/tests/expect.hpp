// Assertions that count their failures and carry on.
#pragma once

#include <cmath>
#include <cstdio>
#include <string>

#include "core/base/parallel.hpp"

namespace dyadreg::test {

inline int checks = 0, failures = 0;
inline std::string current_case;

inline void expect(bool holds, const char* what, const char* file, int line) {
  ++checks;
  if (holds) return;
  ++failures;
  std::fprintf(stderr, "%s:%d: failed for %s: %s\n", file, line, current_case.c_str(), what);
}

// The tolerance is a share of the largest expected entry. A NaN is close to nothing.
inline bool close(MatrixView actual, MatrixView expected, double tolerance = 1e-10) {
  if (actual.size() != expected.size()) return false;
  double largest = 0;
  for (double entry : expected) largest = std::max(largest, std::abs(entry));
  for (Index n = 0; n < actual.size(); ++n) {
    if (std::abs(actual[n] - expected[n]) <= tolerance * largest) continue;
    std::fprintf(stderr, "entry %td is %.15g, not %.15g\n", n, actual[n], expected[n]);
    return false;
  }
  return true;
}

template <class First, class Second>
bool equal(const First& first, const Second& second) {
  return std::equal(first.begin(), first.end(), second.begin(), second.end());
}

void test_support(const Team& team);
void test_sums(const Team& team);
void test_factors(const Team& team);
void test_models(const Team& team);
void test_corrections(const Team& team);
void test_parts(const Team& team);

}  // namespace dyadreg::test

#define EXPECT(...) ::dyadreg::test::expect((__VA_ARGS__), #__VA_ARGS__, __FILE__, __LINE__)
