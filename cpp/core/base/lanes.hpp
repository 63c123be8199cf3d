// One vector register of doubles. The kernels are written once against this type, and compiled once
// for each instruction set.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#include "core/base/array.hpp"

namespace dyadreg {

#if defined(DYADREG_LANES)
constexpr Index kLanes = DYADREG_LANES;  // tests a width that this CPU lacks
#elif defined(__AVX512F__)
constexpr Index kLanes = 8;
#elif defined(__AVX2__)
constexpr Index kLanes = 4;
#else
constexpr Index kLanes = 2;
#endif

#if defined(__GNUC__) && !defined(DYADREG_PLAIN_LANES)
using Lanes = double __attribute__((vector_size(kLanes * sizeof(double))));
#define DYADREG_INLINE inline __attribute__((always_inline))
#define DYADREG_FLATTEN __attribute__((flatten, noinline))
DYADREG_INLINE void prefetch(const void* address) { __builtin_prefetch(address); }
#else
#define DYADREG_INLINE inline
#define DYADREG_FLATTEN
inline void prefetch(const void*) {}

struct Lanes {
  double value[kLanes];
  double& operator[](Index lane) { return value[lane]; }
  double operator[](Index lane) const { return value[lane]; }
};
#define DYADREG_LANE_OPERATOR(op)                             \
  inline Lanes& operator op## = (Lanes & a, const Lanes& b) { \
    for (Index l = 0; l < kLanes; ++l) a[l] op## = b[l];      \
    return a;                                                 \
  }                                                           \
  inline Lanes operator op(Lanes a, const Lanes& b) { return a op## = b; }
DYADREG_LANE_OPERATOR(+)
DYADREG_LANE_OPERATOR(-)
DYADREG_LANE_OPERATOR(*)
DYADREG_LANE_OPERATOR(/)
#undef DYADREG_LANE_OPERATOR
#endif

template <class Value, std::size_t... lane>
DYADREG_INLINE Lanes make_lanes(const Value& value, std::index_sequence<lane...>) {
  return Lanes{value(static_cast<Index>(lane))...};
}

// The register that holds value(0), value(1), ...
template <class Value>
DYADREG_INLINE Lanes make_lanes(const Value& value) {
  return make_lanes(value, std::make_index_sequence<kLanes>());
}

template <class Body, Index... k>
DYADREG_INLINE void unrolled(const Body& body, std::integer_sequence<Index, k...>) {
  (body(std::integral_constant<Index, k>()), ...);
}

// Calls body(0), ..., body(kCount - 1) with constants, so that an array can live in registers.
template <Index kCount, class Body>
DYADREG_INLINE void unrolled(const Body& body) {
  unrolled(body, std::make_integer_sequence<Index, kCount>());
}

DYADREG_INLINE Lanes broadcast(double value) {
  return make_lanes([value](Index) { return value; });
}

#if defined(__GNUC__) && !defined(DYADREG_PLAIN_LANES)
// Unlike memcpy, typed access does not make the compiler reload every pointer and count.
typedef Lanes UnalignedLanes __attribute__((aligned(sizeof(double))));
DYADREG_INLINE Lanes load(const double* from) {
  return *reinterpret_cast<const UnalignedLanes*>(from);
}
DYADREG_INLINE void store(double* to, Lanes value) {
  *reinterpret_cast<UnalignedLanes*>(to) = value;
}
#else
inline Lanes load(const double* from) {
  return make_lanes([from](Index l) { return from[l]; });
}
inline void store(double* to, Lanes value) { std::copy_n(value.value, kLanes, to); }
#endif

DYADREG_INLINE void transpose(Lanes (&square)[kLanes]) {
  // Each round swaps blocks of `half` lanes between registers that are as far apart.
  unrolled<(kLanes > 4 ? 3 : kLanes / 2)>([&](auto round) {
    constexpr Index half = Index{1} << decltype(round)::value;
    unrolled<kLanes>([&](auto r) {
      if constexpr (!(decltype(r)::value & half)) {
        const Lanes a = square[r], b = square[r + half];
        square[r] = make_lanes([&](Index l) { return l & half ? b[l - half] : a[l]; });
        square[r + half] = make_lanes([&](Index l) { return l & half ? b[l] : a[l + half]; });
      }
    });
  });
}

DYADREG_INLINE double sum_lanes(Lanes value) {
  double parts[kLanes];
  std::memcpy(parts, &value, sizeof value);
  for (Index half = kLanes / 2; half > 0; half /= 2) {
    for (Index lane = 0; lane < half; ++lane) parts[lane] += parts[lane + half];
  }
  return parts[0];
}

// Working rows are padded with zeros to whole registers, so no kernel has a remainder loop.
constexpr Index padded(Index width) { return round_up(width, kLanes < 4 ? 4 : kLanes); }

// Calls body(width), with the width as a constant if it is a common one. A row of a few registers
// is otherwise mostly loop overhead.
template <class Body>
DYADREG_INLINE void with_constant(Index width, const Body& body) {
  if (width == 8) return body(std::integral_constant<Index, 8>());
  if (width == 16) return body(std::integral_constant<Index, 16>());
  body(width);
}

DYADREG_INLINE double dot(const double* a, const double* b, Index stride) {
  Lanes sum = load(a) * load(b);
  for (Index k = kLanes; k < stride; k += kLanes) sum += load(a + k) * load(b + k);
  return sum_lanes(sum);
}

DYADREG_INLINE void add_scaled(double* to, const double* from, double scale, Index stride) {
  const Lanes factor = broadcast(scale);
  for (Index k = 0; k < stride; k += kLanes) store(to + k, load(to + k) + factor * load(from + k));
}

DYADREG_INLINE void set_scaled(double* to, const double* from, double scale, Index stride) {
  const Lanes factor = broadcast(scale);
  for (Index k = 0; k < stride; k += kLanes) store(to + k, factor * load(from + k));
}

DYADREG_INLINE void prefetch_row(const double* row, Index width) {
  for (Index k = 0; k < width; k += 8) prefetch(row + k);
  prefetch(row + width - 1);
}

// The same rows, each padded to whole registers.
inline Matrix pad_rows(MatrixView source) {
  Matrix result = Matrix::zeros(source.rows, padded(source.cols));
  for (Index r = 0; r < source.rows; ++r) std::copy_n(source.row(r), source.cols, result.row(r));
  return result;
}

inline Matrix pad_vector(MatrixView vector) { return pad_rows({vector.data, 1, vector.size()}); }

}  // namespace dyadreg
