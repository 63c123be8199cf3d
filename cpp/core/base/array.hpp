// Row-major arrays: views of the caller's memory, and aligned storage of our own.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>
#include <utility>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "core/base/space.hpp"

namespace dyadreg {

using Index = std::ptrdiff_t;
using Code = std::int32_t;  // a unit, or a level of a fixed effect

constexpr Index round_up(Index value, Index step) { return (value + step - 1) / step * step; }

template <class T>
struct View {
  T* data = nullptr;
  Index rows = 0;
  Index cols = 1;

  Index size() const { return rows * cols; }
  T* row(Index r) const { return data + r * cols; }
  T& operator[](Index n) const { return data[n]; }
  T& operator()(Index r, Index c) const { return data[r * cols + c]; }
  T* begin() const { return data; }
  T* end() const { return data + size(); }
  operator View<const T>() const { return {data, rows, cols}; }
};

template <class T>
class Array : public View<T> {
 public:
  Array() = default;
  Array(Array&& other) noexcept { *this = std::move(other); }
  Array& operator=(Array&& other) noexcept {
    static_cast<View<T>&>(*this) = std::exchange(static_cast<View<T>&>(other), {});
    storage_ = std::move(other.storage_);
    return *this;
  }

  static Array zeros(Index rows, Index cols = 1) { return Array(rows, cols, true); }
  static Array unset(Index rows, Index cols = 1) { return Array(rows, cols, false); }
  static Array zeros(Index rows, Index cols, const Space& space) {
    return Array(rows, cols, true, &space);
  }
  static Array unset(Index rows, Index cols, const Space& space) {
    return Array(rows, cols, false, &space);
  }
  static Array copy_of(View<const T> source, const Space& space = {}) {
    Array result = unset(source.rows, source.cols, space);
    std::copy(source.begin(), source.end(), result.data);
    return result;
  }

  void operator+=(const Array& other) {
    for (Index n = 0; n < other.size(); ++n) (*this)[n] += other[n];
  }

 private:
  Array(Index row_count, Index col_count, bool zeroed, const Space* where = nullptr) {
    constexpr std::size_t kHugePage = std::size_t{1} << 21;
    const std::size_t bytes = static_cast<std::size_t>(row_count * col_count) * sizeof(T);
    if (where && bytes >= where->least_bytes) {
      storage_ = {map_new_file(where->folder, bytes + 64), Free{bytes + 64}};
      static_cast<View<T>&>(*this) = {static_cast<T*>(storage_.get()), row_count, col_count};
      return;
    }
    const std::size_t alignment = bytes >= 2 * kHugePage ? kHugePage : 64;
    std::size_t space = bytes + alignment;
    // calloc leaves large blocks untouched, so the threads that use them share the page faults.
    void* start = zeroed ? std::calloc(space, 1) : std::malloc(space);
    if (!start) throw std::bad_alloc();
    storage_.reset(start);
    std::align(alignment, bytes, start, space);
#ifdef MADV_HUGEPAGE
    // Random access to a large table is otherwise bound by address translation.
    if (alignment == kHugePage) madvise(start, bytes, MADV_HUGEPAGE);
#endif
    static_cast<View<T>&>(*this) = {static_cast<T*>(start), row_count, col_count};
  }

  struct Free {
    std::size_t mapped_bytes;

    void operator()(void* block) const {
      mapped_bytes ? unmap_file(block, mapped_bytes) : std::free(block);
    }
  };
  std::unique_ptr<void, Free> storage_{nullptr, Free{0}};
};

using Matrix = Array<double>;
using MatrixView = View<const double>;

}  // namespace dyadreg
