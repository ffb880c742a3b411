// A small thread pool. OpenMP would hang in a forked child, and needs a runtime that macOS lacks.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if !defined(_WIN32)
#include <pthread.h>
#include <unistd.h>
#endif

#include "threads.hpp"

namespace {

class Pool {
 public:
  ~Pool() {
    if (forks_at_start_ != forks()) return;
    shared_->closed = true;
    shared_->announce(nullptr);
  }

  // Each calling thread has its own pool, so that calls from several threads run at once.
  static Pool& of_this_thread() {
    thread_local Pool pool;
    return pool;
  }

  void run(Index tasks, int threads, Callback<Index, int> body) {
    hire(threads - 1);
    const auto job = std::make_shared<Job>(body, tasks, threads);
    shared_->announce(job);
    job->work(0);
    spin_until([&] { return job->finished == tasks; });
    if (job->failure) std::rethrow_exception(job->failure);
  }

 private:
  struct Job {
    Job(Callback<Index, int> run, Index tasks, int threads) : body(run), ranges(threads) {
      for (int thread = 0; thread < threads; ++thread) {
        ranges[thread].next = tasks * thread / threads;
        ranges[thread].end = tasks * (thread + 1) / threads;
      }
    }

    void work(int thread) {
      const int threads = int(ranges.size());
      if (thread >= threads) return;
      for (int offset = 0; offset < threads; ++offset) {
        Range& range = ranges[(thread + offset) % threads];
        // Reading first spares a finished range the writes of every other thread.
        for (Index task; range.next < range.end && (task = range.next++) < range.end; ++finished) {
          try {
            body(task, thread);
          } catch (...) {
            if (!failed.exchange(true)) failure = std::current_exception();
          }
        }
      }
    }

    struct alignas(kCacheLine) Range {
      std::atomic<Index> next;
      Index end;
    };

    const Callback<Index, int> body;  // only used while the caller waits
    std::vector<Range> ranges;
    std::atomic<Index> finished{0};
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
  };

  struct Shared {
    std::mutex mutex;
    std::condition_variable wake;
    std::shared_ptr<Job> job;
    std::atomic<unsigned> round{0};
    std::atomic<bool> closed{false};

    void announce(std::shared_ptr<Job> next) {
      {
        const std::lock_guard<std::mutex> lock(mutex);
        job = std::move(next);
      }
      ++round;
      { const std::lock_guard<std::mutex> lock(mutex); }  // a worker about to sleep sees the round
      wake.notify_all();
    }

    std::shared_ptr<Job> await(unsigned& seen) {
      // The next kernel usually follows within microseconds, and waking a sleeper takes longer.
      const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(300);
      while (round == seen && std::chrono::steady_clock::now() < patience)
        std::this_thread::yield();
      std::unique_lock<std::mutex> lock(mutex);
      wake.wait(lock, [&] { return round != seen || closed; });
      seen = round;
      return job;
    }
  };

  static std::atomic<unsigned>& forks() {
    static std::atomic<unsigned> count{0};
#if !defined(_WIN32)
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { ++count; });
#endif
    return count;
  }

  void hire(int wanted) {
    if (forks_at_start_ != forks()) {
      // The parent's workers do not exist here. They still own the old state, which is never freed.
      shared_ = std::make_shared<Shared>();
      workers_ = 0;
      forks_at_start_ = forks();
    }
    try {
      for (; workers_ < wanted; ++workers_) {
        std::thread([shared = shared_, thread = workers_ + 1] {
          for (unsigned seen = 0; !shared->closed;) {
            if (const auto job = shared->await(seen)) job->work(thread);
          }
        }).detach();
      }
    } catch (const std::system_error&) {
      // The system has no more threads to give: the ones that exist do all the tasks.
    }
  }

  std::shared_ptr<Shared> shared_ = std::make_shared<Shared>();
  int workers_ = 0;
  unsigned forks_at_start_ = forks();
};

}  // namespace

void parallel_for(Index tasks, int threads, Callback<Index, int> body) {
  threads = int(std::min<Index>(threads, tasks));
  if (threads > 1) return Pool::of_this_thread().run(tasks, threads, body);
  for (Index task = 0; task < tasks; ++task) body(task, 0);
}

void parallel_ranges(Index items, Index item_size, int threads, Callback<Index, Index> body) {
  constexpr Index kValuesWorthAThread = 8192;
  const Index worthwhile = std::max<Index>(1, items * item_size / kValuesWorthAThread);
  const Index parts = std::min({items, worthwhile, Index(threads)});
  parallel_for(parts, threads,
               [&](Index part, int) { body(items * part / parts, items * (part + 1) / parts); });
}

void stand_aside() {
#if defined(_WIN32)
  std::this_thread::yield();  // its shortest sleep takes milliseconds
#else
  // On a busy machine a yield would give a whole time slice to another process.
  std::this_thread::sleep_for(std::chrono::microseconds(1));
#endif
}

Index own_cache_bytes() {
  constexpr Index kUsual = 768 << 10;
#if defined(_SC_LEVEL2_CACHE_SIZE)
  static const Index reported = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (reported > 0) return reported;
#endif
  return kUsual;
}
