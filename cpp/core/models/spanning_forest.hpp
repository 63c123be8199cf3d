#pragma once

#include "core/models/model.hpp"

namespace dyadreg {

// What `recover_effects` gives, for two sets of intercepts: each row ties two levels, so one pass
// finds them all. Empty for other sets, or if some cycle of rows does not add up.
std::vector<Matrix> effects_by_forest(const Model& model, const std::vector<MatrixView>& added,
                                      const Team& team);

}  // namespace dyadreg
