// Eight doubles, which fill one cache line and one or more registers. Each place belongs to a
// problem of its own, and no operation here mixes them.
#pragma once

#include <cmath>

#include "core/base/lanes.hpp"

namespace dyadreg {

#if defined(__GNUC__) && !defined(DYADREG_PLAIN_LANES)
DYADREG_INLINE Lanes greater(Lanes a, Lanes b) { return a > b ? a : b; }
DYADREG_INLINE Lanes lesser(Lanes a, Lanes b) { return a < b ? a : b; }

// eˣ - 1, to a relative error under 1e-9, for |x| < 700.
DYADREG_INLINE Lanes rough_expm1(Lanes x) {
  using Bits = std::uint64_t __attribute__((vector_size(sizeof(Lanes))));
  // Adding this rounds to a whole number, and leaves it in the low bits as a biased exponent.
  constexpr double kRounder = 0x1.8p52 + 1023;
  const Lanes shifted = x * 1.4426950408889634 + kRounder;
  const Lanes r = x - (shifted - kRounder) * 0.6931471805599453, r2 = r * r;
  const Lanes low = (r * (1.0 / 6) + 0.5) + r2 * (r * (1.0 / 120) + 1.0 / 24);
  const Lanes high = (r * (1.0 / 5040) + 1.0 / 720) + r2 * (1.0 / 40320);
  const Lanes power = reinterpret_cast<Lanes>(reinterpret_cast<Bits>(shifted) << 52);
  return power * (r + r2 * (low + r2 * r2 * high)) + (power - 1.0);
}
#else
inline Lanes greater(Lanes a, Lanes b) {
  return make_lanes([&](Index l) { return a[l] > b[l] ? a[l] : b[l]; });
}
inline Lanes lesser(Lanes a, Lanes b) {
  return make_lanes([&](Index l) { return a[l] < b[l] ? a[l] : b[l]; });
}
inline Lanes rough_expm1(Lanes x) {
  return make_lanes([&](Index l) { return std::expm1(x[l]); });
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

DYADREG_INLINE Pack rough_expm1(const Pack& a) {
  return Pack::by_register([&](Index r) { return rough_expm1(a.part[r]); });
}

}  // namespace dyadreg
