// Sums of outer products, Σ v v': the kernel under every Gram matrix and every meat.
//
// Only the lower triangle is kept, as strips of four rows, each as long as it needs to be in whole
// registers. This "packed" form halves the tables that hold one Gram for each unit.
#pragma once

#include "core/base/lanes.hpp"

namespace dyadreg {

constexpr Index kStrip = 4;

// How many rows stay in the first-level cache while a kernel sweeps over them.
inline Index rows_in_cache(Index stride) { return std::clamp<Index>(2048 / stride, 32, 128); }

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

// The kernel sweeps its rows once for each block of sums, and asks a reader for each row. It is
// bound by arithmetic, so a reader can ask memory for what comes next at no cost, a little at each
// step.

// About how many times the kernel sweeps the rows.
inline Index sweeps(Index width) { return std::max<Index>(1, packed_size(width) / (10 * kLanes)); }

struct AdjacentRows {
  const double* rows;
  Index stride;
  std::uintptr_t ahead = 0, step = 0;  // as numbers, since they may run past the end

  // Spreads the requests for `doubles` values at `next` over the work on `count` rows.
  AdjacentRows requesting(const double* next, Index doubles, Index count) const {
    const Index bytes = 8 * doubles / (count * sweeps(stride)) + 1;
    return {rows, stride, reinterpret_cast<std::uintptr_t>(next),
            static_cast<std::uintptr_t>(bytes)};
  }
  void start_sweep() {}
  DYADREG_INLINE const double* operator()(Index n) {
    prefetch(reinterpret_cast<const void*>(ahead += step));
    return rows + n * stride;
  }
};

// `next` lists as many rows to request, each of `width` values.
template <class Row>
struct RequestingRows {
  Row row;
  const double* const* next;
  Index last, step, offset;

  RequestingRows(Row reader, const double* const* next_rows, Index width)
      : row(reader),
        next(next_rows),
        last(width - 1),
        step(std::max<Index>(width / sweeps(width) + 1, 4)),
        offset(-step) {}
  void start_sweep() { offset = std::min(offset + step, last); }
  DYADREG_INLINE const double* operator()(Index n) {
    prefetch(next[n] + offset);
    return row(n);
  }
};

// Four rows by up to three registers: twelve sums in flight fill both multiply-add units and leave
// AVX2 the four registers that the operands need.
template <Index kRegisters, class RowAt>
DYADREG_INLINE void add_outer_block(RowAt& row_at, Index count, Index top, Index left, double* out,
                                    Index length, Index twin) {
  // Set one by one: from `= {}` GCC makes a slow memset, and keeps the sums in memory.
  Lanes sums[kStrip * kRegisters];
  unrolled<kStrip * kRegisters>([&](auto k) { sums[k] = Lanes{}; });
  row_at.start_sweep();
  for (Index n = 0; n < count; ++n) {
    const double* row = row_at(n);
    Lanes across[kRegisters];
    unrolled<kRegisters>([&](auto v) { across[v] = load(row + left + v * kLanes); });
    unrolled<kStrip * kRegisters>(
        [&](auto k) { sums[k] += broadcast(row[top + k / kRegisters]) * across[k % kRegisters]; });
  }
  const auto add_to = [&](double* block, auto k) {
    double* to = block + k / kRegisters * length + k % kRegisters * kLanes;
    store(to, load(to) + sums[k]);
  };
  unrolled<kStrip * kRegisters>([&](auto k) { add_to(out + left, k); });
  if (twin) unrolled<kStrip * kRegisters>([&](auto k) { add_to(out + left + twin, k); });
}

template <class RowAt>
DYADREG_INLINE void add_outer_strip(RowAt& row_at, Index count, Index top, double* out,
                                    Index twin) {
  const Index length = strip_length(top);
  Index left = 0;
  // Four registers go as two and two, since one alone would leave the adders waiting.
  for (; length - left == 3 * kLanes || length - left > 4 * kLanes; left += 3 * kLanes) {
    add_outer_block<3>(row_at, count, top, left, out, length, twin);
  }
  for (; length - left > kLanes; left += 2 * kLanes) {
    add_outer_block<2>(row_at, count, top, left, out, length, twin);
  }
  if (left < length) add_outer_block<1>(row_at, count, top, left, out, length, twin);
}

// packed += Σ v v' over the padded rows v = row_at(0), ..., row_at(count - 1). Unless
// `twin` is zero, the Gram that lies so far after `packed` gets the same sum.
template <class RowAt>
DYADREG_FLATTEN void add_outer(RowAt row_at, Index count, Index width, double* packed,
                               Index twin = 0) {
  // The first strips are spelt out, so that their short loops have constant offsets.
  add_outer_strip(row_at, count, 0, packed, twin);
  if (width > 4) add_outer_strip(row_at, count, 4, packed + packed_size(4), twin);
  if (width > 8) add_outer_strip(row_at, count, 8, packed + packed_size(8), twin);
  if (width > 12) add_outer_strip(row_at, count, 12, packed + packed_size(12), twin);
  for (Index top = 16, at = packed_size(16); top < width; top += kStrip) {
    add_outer_strip(row_at, count, top, packed + at, twin);
    at += kStrip * strip_length(top);
  }
}

inline void add_outer_rows(const double* rows, Index count, Index width, double* packed) {
  add_outer(AdjacentRows{rows, padded(width), reinterpret_cast<std::uintptr_t>(rows)}, count, width,
            packed);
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
    packed_ += other.packed_;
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
