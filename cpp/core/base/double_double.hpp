// A number held as the sum of two doubles, good to about 32 digits on any platform.
#pragma once

#include <cmath>

namespace dyadreg {

struct DoubleDouble {
  double high = 0, low = 0;

  DoubleDouble() = default;
  DoubleDouble(double value) : high(value) {}
  explicit operator double() const { return high; }

  static DoubleDouble sum(double a, double b) {
    const double rounded = a + b, b_part = rounded - a;
    return {rounded, (a - (rounded - b_part)) + (b - b_part)};
  }
  static DoubleDouble product(double a, double b) {
    // Not a * b, which a compiler may fuse into the next addition.
    const double rounded = std::fma(a, b, 0.0);
    return {rounded, std::fma(a, b, -rounded)};
  }

  friend DoubleDouble operator-(DoubleDouble a) { return {-a.high, -a.low}; }
  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble highs = sum(a.high, b.high);
    return sum(highs.high, highs.low + (a.low + b.low));
  }
  friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }
  friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble highs = product(a.high, b.high);
    return sum(highs.high, highs.low + (a.high * b.low + a.low * b.high));
  }
  friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    const double first = a.high / b.high;
    return sum(first, (a - b * first).high / b.high);
  }
  DoubleDouble& operator+=(DoubleDouble other) { return *this = *this + other; }
  DoubleDouble& operator-=(DoubleDouble other) { return *this = *this - other; }

 private:
  DoubleDouble(double high_part, double low_part) : high(high_part), low(low_part) {}
};

}  // namespace dyadreg
