// The caller's data as the kernels see it. Nothing here is owned or copied.
#pragma once

#include <vector>

#include "core/base/array.hpp"

namespace dyadreg {

template <class T>
struct Strided {
  const T* data = nullptr;
  Index stride = 0;  // zero repeats one value, as for an intercept

  const T& operator[](Index n) const { return data[n * stride]; }
};

using Column = Strided<double>;

struct Rows {
  Index count = 0;
  std::vector<Column> x;
  Column y;
  Column weights;    // optional
  MatrixView basis;  // optional: the kernels then see x * basis in place of x
  // Optional, and only for sums: where each row is in x, which then has other rows too.
  const Code* places = nullptr;

  Index width() const { return basis.data ? basis.cols : static_cast<Index>(x.size()); }
};

// The two unit codes of each row, each in [0, units).
struct Dyads {
  const Code* first = nullptr;
  const Code* second = nullptr;
  Index units = 0;

  bool touches(Index row, Code unit) const { return first[row] == unit || second[row] == unit; }
};

}  // namespace dyadreg
