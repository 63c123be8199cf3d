// For a kernel that needs some sums over all the rows, but sees only a part of them. It is run on
// every part to find that part's sums, and then again with their total.
#pragma once

#include <optional>
#include <stdexcept>

#include "core/base/array.hpp"

namespace dyadreg {

struct OwnSums {
  std::shared_ptr<Matrix> values;
};

struct SharedSums {
  // Empty for the first run. Absent if the kernel has all the rows.
  std::optional<MatrixView> total;

  // Replaces `own` by the total, or ends the first run by throwing `OwnSums`.
  void complete(View<double> own) const {
    if (!total) return;
    if (!total->size() && own.size()) throw OwnSums{std::make_shared<Matrix>(Matrix::copy_of(own))};
    if (total->size() != own.size()) throw std::invalid_argument("the shared sums do not fit");
    std::copy(total->begin(), total->end(), own.data);
  }
};

}  // namespace dyadreg
