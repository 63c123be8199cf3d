// Sums of outer products, Σ v v': the kernel under every Gram matrix and every meat.
//
// Only the lower triangle is kept, as strips of four rows, each as long as it needs to be in whole
// registers. This "packed" form halves the tables that hold one Gram for each unit.
#pragma once

#include "core/lanes.hpp"
#include "core/tile.hpp"

namespace dyadreg {

constexpr Index kStrip = 4;

constexpr Index strip_length(Index top) { return round_up(top + kStrip, kLanes); }

constexpr Index packed_size(Index width) {
  Index size = 0;
  for (Index top = 0; top < width; top += kStrip) size += kStrip * strip_length(top);
  return size;
}

// Calls visit(r, c, place) for each c <= r < width.
template <class Visit>
DYADREG_INLINE void for_each_packed(Index width, const Visit& visit) {
  for (Index r = 0, start = 0; r < width; start += strip_length(r / kStrip * kStrip), ++r) {
    for (Index c = 0; c <= r; ++c) visit(r, c, start + c);
  }
}

inline Matrix unpack(const double* packed, Index width) {
  Matrix full = Matrix::unset(width, width);
  for_each_packed(width, [&](Index r, Index c, Index at) { full(r, c) = full(c, r) = packed[at]; });
  return full;
}

// Four rows by up to three registers: twelve sums in flight fill both multiply-add units and leave
// AVX2 the four registers that the operands need.
template <Index kRegisters, class RowAt>
DYADREG_INLINE void add_outer_block(const RowAt& row_at, Index count, Index top, Index left,
                                    double* out, Index length) {
  Lanes sums[kStrip][kRegisters] = {};
  for (Index n = 0; n < count; ++n) {
    const double* row = row_at(n);
    Lanes across[kRegisters];
    for (Index v = 0; v < kRegisters; ++v) across[v] = load(row + left + v * kLanes);
    for (Index r = 0; r < kStrip; ++r) {
      const Lanes down = broadcast(row[top + r]);
      for (Index v = 0; v < kRegisters; ++v) sums[r][v] += down * across[v];
    }
  }
  for (Index r = 0; r < kStrip; ++r) {
    for (Index v = 0; v < kRegisters; ++v) {
      double* to = out + r * length + left + v * kLanes;
      store(to, load(to) + sums[r][v]);
    }
  }
}

// packed += Σ v v' over the padded rows v = row_at(0), ..., row_at(count - 1).
template <class RowAt>
void add_outer(const RowAt row_at, Index count, Index width, double* packed) {
  for (Index top = 0; top < width; top += kStrip) {
    const Index length = strip_length(top);
    for (Index left = 0; left < length;) {
      const Index remaining = (length - left) / kLanes;
      if (remaining == 1) {
        add_outer_block<1>(row_at, count, top, left, packed, length);
        left += kLanes;
      } else if (remaining == 2 || remaining == 4) {
        add_outer_block<2>(row_at, count, top, left, packed, length);
        left += 2 * kLanes;
      } else {
        add_outer_block<3>(row_at, count, top, left, packed, length);
        left += 3 * kLanes;
      }
    }
    packed += kStrip * length;
  }
}

inline void add_outer_rows(const double* rows, Index count, Index width, double* packed) {
  const Index stride = padded(width);
  add_outer([rows, stride](Index n) { return rows + n * stride; }, count, width, packed);
}

// Σ v v' for vectors that arrive one at a time. They wait until there are enough for the kernel.
class OuterSum {
 public:
  explicit OuterSum(Index width) : width_(width), packed_(Matrix::zeros(packed_size(width))) {}

  // Room for the next padded vector, to be filled before any other call.
  double* next() {
    if (waiting_ == queue_.rows) make_room();
    return queue_.row(waiting_++);
  }
  void add(const double* vector, double scale = 1) {
    set_scaled(next(), vector, scale, padded(width_));
  }
  void merge(OuterSum& other) {
    flush();
    other.flush();
    for (Index n = 0; n < packed_.size(); ++n) packed_[n] += other.packed_[n];
  }
  Matrix total() {
    flush();
    return unpack(packed_.data, width_);
  }

 private:
  void flush() {
    if (waiting_) add_outer_rows(queue_.data, std::exchange(waiting_, 0), width_, packed_.data);
  }
  void make_room() {
    flush();
    if (!queue_.data) queue_ = Matrix::unset(rows_in_cache(padded(width_)) / 2, padded(width_));
  }

  Index width_;
  Matrix packed_, queue_;
  Index waiting_ = 0;
};

}  // namespace dyadreg
