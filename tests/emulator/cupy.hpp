// After cuda.hpp, this adds what the kernels that CuPy generates expect of CUDA.
#include <assert.h>
#include <stddef.h>
#include <stdlib.h>

#include <type_traits>

#define __CUDACC_VER_MAJOR__ 12
#define __host__
#define __constant__ const

template <class A, class B> using Number =
    std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>, std::common_type_t<A, B>>;
// As in CUDA, a NaN loses.
template <class A, class B> Number<A, B> min(A a, B b) { return b < a || a != a ? b : a; }
template <class A, class B> Number<A, B> max(A a, B b) { return b > a || a != a ? b : a; }

template <class To, class From> To with_bits_of(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}
inline float __int_as_float(int bits) { return with_bits_of<float>(bits); }
inline double __longlong_as_double(long long bits) { return with_bits_of<double>(bits); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }

// CuPy's kernels all include its atomics, though none that we use calls them.
template <class... A> int atomicAdd(A...) { abort(); }
template <class... A> int atomicCAS(A...) { abort(); }
inline int __float_as_int(float x) { return with_bits_of<int>(x); }
inline long long __double_as_longlong(double x) { return with_bits_of<long long>(x); }

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/atomics.cuh>
