// Sharing a loop among threads.
#pragma once
#include <math.h>

#include "math/scalar.cuh"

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

// Calls body(0) ... body(tasks - 1), in any order and on up to `threads` threads.
void parallel_for(Index tasks, int threads, Callback<Index> body);

// Calls body(first, last) on consecutive ranges that cover `items`, each of `item_size` values.
void parallel_ranges(Index items, Index item_size, int threads, Callback<Index, Index> body);

// The size of the cache that a core has to itself, or a usual one if the system does not say.
Index own_cache_bytes();
