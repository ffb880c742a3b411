// Sharing a loop among threads.
#pragma once
#include <math.h>

#include <chrono>

#include "math/scalar.cuh"

// What threads write at the same time is kept this many bytes apart.
constexpr int kCacheLine = 64;

// A borrowed callable. std::function would add several functions to compile for every lambda.
template <class... Parameters> class Callback {
  const void* callable_;
  void (*call_)(const void*, Parameters...);

 public:
  template <class Body>
  Callback(const Body& body)
      : callable_(&body), call_([](const void* callable, Parameters... parameters) {
          (*static_cast<const Body*>(callable))(parameters...);
        }) {}
  void operator()(Parameters... parameters) const { call_(callable_, parameters...); }
};

// Calls body(task, thread) for each task, on up to `threads` threads. The caller is thread 0.
//
// Each thread starts on its own range of tasks, and only then helps the others. So one loop after
// another gives it much the same data, which its core's caches still hold.
void parallel_for(Index tasks, int threads, Callback<Index, int> body);

// Calls body(first, last) on consecutive ranges that cover `items`, each of `item_size` values.
void parallel_ranges(Index items, Index item_size, int threads, Callback<Index, Index> body);

// Lets other threads have this core for a moment.
void stand_aside();

// For what is usually microseconds away, unless the thread that brings it has no core.
template <class Condition> void spin_until(Condition holds) {
  if (holds()) return;
  const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
  while (!holds())
    if (std::chrono::steady_clock::now() > patience) stand_aside();
}

// The size of the cache that a core has to itself, or a usual one if the system does not say.
Index own_cache_bytes();
