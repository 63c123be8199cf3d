#include "core/base/paths.hpp"

#include <atomic>

namespace dyadreg {
namespace {

constexpr const char* kPathNames[] = {
    "sliced pairs",   "grams by pair", "long runs",       "factored units",  "downdated units",
    "careful Newton", "stiff effects", "exact downdates", "local formula",   "expansion",
    "packed refits",  "single refits", "sampled refits",  "factored levels", "merged levels",
    "packed rows",    "skipped rows",  "sparse levels",   "light pairs",     "short pairs",
    "long pairs",     "fragile pairs", "probed refits"};
std::atomic<unsigned> taken_paths{0};

}  // namespace

void note_path(Path path) {
  // Read first, so that threads in a hot loop do not fight over the line.
  const unsigned bit = 1u << static_cast<unsigned>(path);
  if (!(taken_paths.load(std::memory_order_relaxed) & bit)) taken_paths |= bit;
}

std::vector<std::string> paths_taken() {
  std::vector<std::string> names;
  unsigned bits = taken_paths.exchange(0);
  for (const char* name : kPathNames) {
    if (bits & 1) names.emplace_back(name);
    bits >>= 1;
  }
  return names;
}

}  // namespace dyadreg
