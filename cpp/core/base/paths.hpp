// Records which of the tuned paths have run, so that a test of one can tell that it was taken.
#pragma once

#include <string>
#include <vector>

namespace dyadreg {

enum class Path {
  kSlicedPairs,
  kGramsByPair,
  kLongRuns,
  kFactoredUnits,
  kDowndatedUnits,
  kCarefulNewton,
  kStiffEffects,
  kExactDowndates,
  kLocalFormula,
  kExpansion,
  kPackedRefits,
  kSingleRefits,
  kSampledRefits,
  kFactoredLevels,
  kMergedLevels,
  kPackedRows,
  kSkippedRows,
  kSparseLevels,
  kLightPairs,
  kShortPairs,
  kLongPairs,
  kFragilePairs,
  kProbedRefits,
};

void note_path(Path path);

// The names of the paths taken in this process since the last call.
std::vector<std::string> paths_taken();

}  // namespace dyadreg
