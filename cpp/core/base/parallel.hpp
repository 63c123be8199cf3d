// Threads, and the way to stop them.
//
// Results must not depend on the number of threads. So work is cut in one of two ways: into blocks
// that depend on the data alone and are merged in order, or into disjoint sets of outputs, each of
// which sees its rows in their order.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <thread>

#include "core/base/array.hpp"

namespace dyadreg {

struct Stopped : std::exception {
  const char* what() const noexcept override { return "stopped"; }
};

// Lets the thread that made it look up from its work now and then, to report progress and to notice
// Ctrl-C. `poll` receives the steps finished and planned so far, and throws to stop the job.
class Monitor {
 public:
  explicit Monitor(std::function<void(Index, Index)> poll = {}) : poll_(std::move(poll)) {}

  void check();
  void stop() { stopped_ = true; }
  // Between jobs, by the thread that made it.
  void plan(Index more_steps) { planned_ = steps_ + more_steps; }
  void finish_step() { ++steps_; }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{50};

  std::function<void(Index, Index)> poll_;
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kInterval;
  std::atomic<bool> stopped_{false};
  std::atomic<Index> steps_{0};
  Index planned_ = 0;
};

struct Team {
  Monitor& monitor;
  int threads = 1;

  Team alone() const { return {monitor, 1}; }
  void check() const { monitor.check(); }

  // Runs body(task, worker) for each task, in any order, with worker < threads.
  void for_each(Index tasks, const std::function<void(Index, int)>& body) const;
};

// `count` items cut into equal blocks.
struct Blocks {
  Index items = 0;
  Index count = 1;

  // A power of two, so that the usual numbers of threads get equal shares.
  static Blocks of(Index items, Index least_size, Index most = 64) {
    Index count = 1;
    while (2 * count <= most && 2 * count * least_size <= items) count *= 2;
    return {items, count};
  }
  Index begin(Index block) const { return items * block / count; }
  Index end(Index block) const { return begin(block + 1); }
  Index block_at(Index start) const { return start ? (start * count + items - 1) / items : 0; }
};

// Runs body(begin, end) over the items, for work in which no item depends on another.
void for_ranges(const Team& team, Index items, const std::function<void(Index, Index)>& body);

// Adds to `total` what body(begin, end, partial) adds for each block, in the blocks' order.
void sum_blocks(const Team& team, Blocks blocks, View<double> total,
                const std::function<void(Index, Index, double*)>& body);

// Call once before threads are used, so that a forked child can use them too.
void prepare_for_forks();

bool has_openmp();

}  // namespace dyadreg
