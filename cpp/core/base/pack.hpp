// Eight doubles, which fill one cache line and one or more registers. Each place belongs to a
// problem of its own, and no operation here mixes them.
#pragma once

#include <cmath>

#include "core/base/lanes.hpp"

namespace dyadreg {

#if defined(__GNUC__) && !defined(DYADREG_PLAIN_LANES)
DYADREG_INLINE Lanes greater(Lanes a, Lanes b) { return a > b ? a : b; }
DYADREG_INLINE Lanes lesser(Lanes a, Lanes b) { return a < b ? a : b; }
#else
inline Lanes greater(Lanes a, Lanes b) {
  return make_lanes([&](Index l) { return a[l] > b[l] ? a[l] : b[l]; });
}
inline Lanes lesser(Lanes a, Lanes b) {
  return make_lanes([&](Index l) { return a[l] < b[l] ? a[l] : b[l]; });
}
#endif

struct Pack {
  static constexpr Index kSize = 8, kRegisters = kSize / kLanes;

  // The pack whose registers are value(0), value(1), ...
  template <class Value>
  static DYADREG_INLINE Pack by_register(const Value& value) {
    Pack pack;
    unrolled<kRegisters>([&](auto r) { pack.part[r] = value(r); });
    return pack;
  }
  static DYADREG_INLINE Pack of(double value) {
    const Lanes all = broadcast(value);
    return by_register([all](Index) { return all; });
  }

  double* places() { return reinterpret_cast<double*>(part); }
  double& operator[](Index place) { return places()[place]; }
  double operator[](Index place) const { return reinterpret_cast<const double*>(part)[place]; }

  Lanes part[kRegisters];
};

#define DYADREG_PACK_OPERATOR(op)                                                    \
  DYADREG_INLINE Pack operator op(const Pack& a, const Pack& b) {                    \
    return Pack::by_register([&](Index r) { return a.part[r] op b.part[r]; });       \
  }                                                                                  \
  DYADREG_INLINE void operator op## = (Pack & a, const Pack& b) {                    \
    unrolled<Pack::kRegisters>([&](auto r) { a.part[r] = a.part[r] op b.part[r]; }); \
  }
DYADREG_PACK_OPERATOR(+)
DYADREG_PACK_OPERATOR(-)
DYADREG_PACK_OPERATOR(*)
DYADREG_PACK_OPERATOR(/)
#undef DYADREG_PACK_OPERATOR

// Register by register, since GCC would move a whole pack through the stack.
DYADREG_INLINE void put(Pack& to, const Pack& value) {
  unrolled<Pack::kRegisters>([&](auto r) { to.part[r] = value.part[r]; });
}

DYADREG_INLINE Pack greater(const Pack& a, const Pack& b) {
  return Pack::by_register([&](Index r) { return greater(a.part[r], b.part[r]); });
}

DYADREG_INLINE Pack within(const Pack& a, double bound) {
  return Pack::by_register(
      [&](Index r) { return lesser(greater(a.part[r], broadcast(-bound)), broadcast(bound)); });
}

// eˣ - 1, to a relative error of about 1e-9 for |x| up to `kSmallExponent`.
constexpr double kSmallExponent = 1.0 / 16;
DYADREG_INLINE Pack small_expm1(const Pack& x) {
  const Pack square = x * x, low = x * Pack::of(1.0 / 6) + Pack::of(0.5);
  return x + square * (low + square * (x * Pack::of(1.0 / 120) + Pack::of(1.0 / 24)));
}

// For any x. A small one gets the same value as above, whatever the other places hold.
DYADREG_INLINE Pack rough_expm1(const Pack& x) {
  Pack result = small_expm1(x);
  const Pack square = x * x;
  Lanes most{};
  // In this order, the NaN of a refit that has diverged cannot hide another's large value.
  for (const Lanes& part : square.part) most = greater(part, most);
  if (sum_lanes(most) <= kSmallExponent * kSmallExponent) return result;
  for (Index place = 0; place < Pack::kSize; ++place) {
    if (std::abs(x[place]) > kSmallExponent) result[place] = std::exp(x[place]) - 1;
  }
  return result;
}

}  // namespace dyadreg
