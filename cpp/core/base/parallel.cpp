#include "core/base/parallel.hpp"

#include <mutex>

#ifdef _OPENMP
#include <omp.h>
#endif
#if defined(_OPENMP) && defined(_LIBGOMP_OMP_LOCK_DEFINED) && !defined(_WIN32)
#include <pthread.h>
#define DYADREG_LIBGOMP
#endif

namespace dyadreg {

void Monitor::check() {
  if (stopped_.load(std::memory_order_relaxed)) throw Stopped();
  if (!poll_ || std::this_thread::get_id() != caller_ || Clock::now() < next_poll_) return;
  poll_(steps_, planned_);
  next_poll_ = Clock::now() + kInterval;
}

void Team::for_each(Index tasks, const std::function<void(Index, int)>& body) const {
#ifdef _OPENMP
  if (threads > 1 && tasks > 1) {
    std::atomic<Index> next{0}, finished{0};
    std::exception_ptr failure;
    std::mutex failure_lock;
#pragma omp parallel num_threads(static_cast<int>(std::min<Index>(threads, tasks)))
    {
      const int worker = omp_get_thread_num();
      try {
        for (Index task = next++; task < tasks; task = next++) {
          check();
          body(task, worker);
          ++finished;
        }
        // Only the calling thread can see Ctrl-C, so it keeps watch until the others are done.
        for (Index spins = 0; worker == 0 && finished < tasks; ++spins) {
          check();
          if (spins < 4096) {
            std::this_thread::yield();
          } else {
            std::this_thread::sleep_for(std::chrono::microseconds(100));
          }
        }
      } catch (...) {
        const std::lock_guard<std::mutex> guard(failure_lock);
        if (!failure) failure = std::current_exception();
        monitor.stop();
      }
    }
    if (failure) std::rethrow_exception(failure);
    return;
  }
#endif
  for (Index task = 0; task < tasks; ++task) {
    check();
    body(task, 0);
  }
}

void for_ranges(const Team& team, Index items, const std::function<void(Index, Index)>& body) {
  const Blocks blocks = Blocks::of(items, 1 << 14, 1 << 12);
  team.for_each(blocks.count,
                [&](Index block, int) { body(blocks.begin(block), blocks.end(block)); });
}

void sum_blocks(const Team& team, Blocks blocks, View<double> total,
                const std::function<void(Index, Index, double*)>& body) {
  if (blocks.count == 1) {
    team.check();
    return body(0, blocks.items, total.data);
  }
  // Padding keeps two blocks' partial sums out of one cache line.
  Matrix partials = Matrix::zeros(blocks.count - 1, round_up(total.size(), 16));
  team.for_each(blocks.count, [&](Index block, int) {
    body(blocks.begin(block), blocks.end(block), block ? partials.row(block - 1) : total.data);
  });
  for_ranges(team, total.size(), [&](Index begin, Index end) {
    for (Index block = 0; block < partials.rows; ++block) {
      for (Index n = begin; n < end; ++n) total[n] += partials(block, n);
    }
  });
}

void prepare_for_forks() {
#ifdef DYADREG_LIBGOMP
  // A child of libgomp waits for ever on workers that the fork did not copy.
  pthread_atfork([] { omp_pause_resource_all(omp_pause_soft); }, nullptr, nullptr);
#endif
}

bool has_openmp() {
#ifdef _OPENMP
  return true;
#else
  return false;
#endif
}

}  // namespace dyadreg
