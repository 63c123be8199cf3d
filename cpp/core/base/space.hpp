// Where arrays as long as the rows are kept: in memory, or in files that are mapped into it.
//
// The system reads and writes a mapped file a part at a time, and holds only what it has room for.
// So the kernels are the same for both. The files have no name, and cannot outlive the process.
#pragma once

#include <cstddef>
#include <limits>
#include <stdexcept>
#include <string>

namespace dyadreg {

struct Space {
  std::string folder;                                                 // in UTF-8 on Windows
  std::size_t least_bytes = std::numeric_limits<std::size_t>::max();  // of an array in a file

  bool is_disk() const { return !folder.empty(); }
};

struct DiskFailure : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Zeros. Their room is claimed at once, since a write that found the disk full would be a crash.
void* map_new_file(const std::string& folder, std::size_t bytes);
void unmap_file(void* start, std::size_t bytes);

}  // namespace dyadreg
