#include "core/base/space.hpp"

#include <system_error>

#ifdef _WIN32
#include <windows.h>
#else
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <vector>
#endif

namespace dyadreg {
namespace {

[[noreturn]] void fail(int error) { throw DiskFailure(std::system_category().message(error)); }

}  // namespace

#ifdef _WIN32

void* map_new_file(const std::string& folder, std::size_t bytes) {
  wchar_t wide[MAX_PATH], name[MAX_PATH];
  if (!MultiByteToWideChar(CP_UTF8, 0, folder.c_str(), -1, wide, MAX_PATH) ||
      !GetTempFileNameW(wide, L"dyr", 0, name)) {
    fail(static_cast<int>(GetLastError()));
  }
  const HANDLE file = CreateFileW(name, GENERIC_READ | GENERIC_WRITE, 0, nullptr, CREATE_ALWAYS,
                                  FILE_ATTRIBUTE_TEMPORARY | FILE_FLAG_DELETE_ON_CLOSE, nullptr);
  const bool is_open = file != INVALID_HANDLE_VALUE;
  const unsigned long long size = bytes;
  const HANDLE mapping =
      is_open ? CreateFileMappingW(file, nullptr, PAGE_READWRITE, static_cast<DWORD>(size >> 32),
                                   static_cast<DWORD>(size), nullptr)
              : nullptr;
  void* start = mapping ? MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, bytes) : nullptr;
  const DWORD error = GetLastError();
  if (mapping) CloseHandle(mapping);
  is_open ? CloseHandle(file) : DeleteFileW(name);
  if (!start) fail(static_cast<int>(error));
  return start;
}

void unmap_file(void* start, std::size_t) { UnmapViewOfFile(start); }

#else

namespace {

// Returns an error's number, or zero.
int claim(int file, std::size_t bytes) {
#ifdef __linux__
  int error = EINTR;
  while (error == EINTR) error = posix_fallocate(file, 0, static_cast<off_t>(bytes));
  if (error != EOPNOTSUPP && error != EINVAL) return error;
#endif
  const std::vector<char> zeros(1 << 20);
  while (bytes) {
    const ssize_t written = write(file, zeros.data(), std::min(bytes, zeros.size()));
    if (written < 0 && errno != EINTR) return errno;
    bytes -= std::max<ssize_t>(written, 0);
  }
  return 0;
}

}  // namespace

void* map_new_file(const std::string& folder, std::size_t bytes) {
  std::string name = folder + "/dyadreg-XXXXXX";
  const int file = mkstemp(name.data());
  if (file < 0) fail(errno);
  unlink(name.c_str());
  int error = claim(file, bytes);
  void* start =
      error ? MAP_FAILED : mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (!error && start == MAP_FAILED) error = errno;
  close(file);
  if (error) fail(error);
#ifdef MADV_HUGEPAGE
  madvise(start, bytes, MADV_HUGEPAGE);  // so that the file is read in large pieces
#endif
  return start;
}

void unmap_file(void* start, std::size_t bytes) { munmap(start, bytes); }

#endif

}  // namespace dyadreg
