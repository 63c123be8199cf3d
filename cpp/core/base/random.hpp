// Fixed pseudo-random numbers, by position, so that no result depends on who draws them or when.
#pragma once

#include "core/base/array.hpp"

namespace dyadreg {

// Steele, Lea and Flood's SplitMix64.
inline std::uint64_t bits_at(Index position) {
  std::uint64_t bits = (static_cast<std::uint64_t>(position) + 1) * 0x9E3779B97F4A7C15u;
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
  return bits ^ (bits >> 31);
}

inline double uniform_at(Index position) {
  return static_cast<double>(bits_at(position) >> 11) * 0x1p-53;
}

}  // namespace dyadreg
