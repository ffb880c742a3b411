// The few operations that all arithmetic is written in. NVRTC has no standard headers, so nothing
// in this folder includes one. The CPU back end overloads these for packs of SIMD lanes.
#pragma once

#if defined(__CUDACC__)
#define TV_INLINE __device__ __forceinline__
#define TV_UNROLL _Pragma("unroll")
#define TV_ROLLED _Pragma("unroll 1")
#elif defined(_MSC_VER) && !defined(__clang__)
#define TV_INLINE __forceinline
#define TV_UNROLL
#elif defined(__SANITIZE_ADDRESS__)  // forced inlining would take many minutes to instrument
#define TV_INLINE inline
#define TV_UNROLL
#else
#define TV_INLINE inline __attribute__((always_inline))
#define TV_UNROLL _Pragma("GCC unroll 8")
#endif
#ifndef TV_ROLLED
#define TV_ROLLED
#endif

// For a lambda in an inner loop.
#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__) && !defined(__CUDA_ARCH__)
#define TV_INLINE_LAMBDA __attribute__((always_inline))
#else
#define TV_INLINE_LAMBDA
#endif

typedef long long Index;

TV_INLINE float root(float x) { return sqrtf(x); }
TV_INLINE double root(double x) { return sqrt(x); }
TV_INLINE float log_of_one_plus(float x) { return log1pf(x); }
TV_INLINE double log_of_one_plus(double x) { return log1p(x); }

template <class V> TV_INLINE V inverse_root(V x) { return V(1) / root(x); }

// The same within a few units in the last place, for x from the least normal number up.
template <class V> TV_INLINE V quick_inverse_root(V x) { return inverse_root(x); }
#if defined(__CUDA_ARCH__)
TV_INLINE float quick_inverse_root(float x) { return rsqrtf(x); }
#endif

// a < b ? yes : no, lane by lane.
template <class V> TV_INLINE V if_less(V a, V b, V yes, V no) { return a < b ? yes : no; }

template <class V> TV_INLINE V if_finite(V x, V yes, V no) { return if_less(x - x, V(1), yes, no); }

// Both return b when a is NaN.
template <class V> TV_INLINE V smaller(V a, V b) { return if_less(a, b, a, b); }
template <class V> TV_INLINE V larger(V a, V b) { return if_less(b, a, a, b); }

// NaN stays NaN.
template <class V> TV_INLINE V clamped(V x, V low, V high) { return smaller(high, larger(low, x)); }

template <class V> TV_INLINE V square(V x) { return x * x; }

// How a value of type V moves to and from memory. Here: one lane.
template <class V> struct Lanes {
  static constexpr int kCount = 1;
  static TV_INLINE V load(const V* from) { return *from; }
  static TV_INLINE V gather(const V* from, const int* places) { return from[*places]; }
  static TV_INLINE void store(V* to, V value) { *to = value; }
  // `even` in lanes 0, 2, ... and `odd` in the others.
  static TV_INLINE V alternate(V even, V) { return even; }
};
