// A SIMD register that behaves as a number, so that kernels/math runs on it unchanged.
#pragma once
#include <math.h>

#include <cstring>
#include <utility>

#include "math/scalar.cuh"

#if defined(__SSE2__) || defined(_M_X64)
#define TV_X86 1
#include <xmmintrin.h>
#endif

// Tests set TV_PACK_BYTES and TV_PLAIN_LANES to run the paths that their processor would not take.
#if !defined(TV_PACK_BYTES)
#if defined(__AVX512F__)
#define TV_PACK_BYTES 64
#elif defined(__AVX2__)
#define TV_PACK_BYTES 32
#else
#define TV_PACK_BYTES 16
#endif
#endif
#if !defined(__GNUC__) && !defined(__clang__)
#define TV_PLAIN_LANES 1  // MSVC has no vector extensions; its optimiser gets fixed-length loops
#endif

// For a loop that is worth a function of its own.
#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
#define TV_APART __attribute__((noinline))
#else
#define TV_APART
#endif

#define TV_EACH_LANE(i) for (int i = 0; i < kCount; ++i)

template <class T> struct Pack {
  static constexpr int kCount = TV_PACK_BYTES / sizeof(T);

#if defined(TV_PLAIN_LANES)
  T lane[kCount];

  TV_INLINE Pack(T x) { TV_EACH_LANE(i) lane[i] = x; }
  static TV_INLINE Pack load(const T* from) {
    Pack result;
    std::memcpy(result.lane, from, sizeof lane);
    return result;
  }
  TV_INLINE void store(T* to) const { std::memcpy(to, lane, sizeof lane); }
  friend TV_INLINE Pack if_less(Pack a, Pack b, Pack yes, Pack no) {
    TV_EACH_LANE(i) no.lane[i] = a.lane[i] < b.lane[i] ? yes.lane[i] : no.lane[i];
    return no;
  }
#define TV_OPERATOR(op)                                   \
  friend TV_INLINE Pack operator op(Pack a, Pack b) {     \
    TV_EACH_LANE(i) a.lane[i] = a.lane[i] op b.lane[i];   \
    return a;                                             \
  }
#else
  typedef T Register __attribute__((vector_size(TV_PACK_BYTES)));
  typedef T Unaligned __attribute__((vector_size(TV_PACK_BYTES), aligned(sizeof(T))));
  Register lane;

  TV_INLINE Pack(T x) : lane(x - Register{}) {}
  static TV_INLINE Pack of(Register lanes) {
    Pack result;
    result.lane = lanes;
    return result;
  }
  static TV_INLINE Pack load(const T* from) {
    return of(*reinterpret_cast<const Unaligned*>(from));
  }
  TV_INLINE void store(T* to) const { *reinterpret_cast<Unaligned*>(to) = lane; }
  friend TV_INLINE Pack if_less(Pack a, Pack b, Pack yes, Pack no) {
    return of(a.lane < b.lane ? yes.lane : no.lane);
  }
#define TV_OPERATOR(op) \
  friend TV_INLINE Pack operator op(Pack a, Pack b) { return of(a.lane op b.lane); }
#endif

  Pack() = default;
  TV_OPERATOR(+) TV_OPERATOR(-) TV_OPERATOR(*) TV_OPERATOR(/)
#undef TV_OPERATOR
  TV_INLINE Pack& operator+=(Pack other) { return *this = *this + other; }

  template <int... i>
  static TV_INLINE Pack gather(const T* from, const int* places, std::integer_sequence<int, i...>) {
#if defined(TV_PLAIN_LANES)
    const T lanes[] = {from[places[i]]...};
    return load(lanes);
#else
    return of(Register{from[places[i]]...});
#endif
  }

  // Lane i of the result is lane Source::of(i) of a followed by b.
  template <class Source> static TV_INLINE Pack shuffle(Pack a, Pack b) {
    return shuffle<Source>(a, b, std::make_integer_sequence<int, kCount>());
  }
  template <class Source, int... i>
  static TV_INLINE Pack shuffle(Pack a, Pack b, std::integer_sequence<int, i...>) {
#if defined(TV_PLAIN_LANES)
    const T lanes[] = {(Source::of(i) < kCount ? a : b).lane[Source::of(i) % kCount]...};
    return load(lanes);
#elif defined(__clang__)
    return of(__builtin_shufflevector(a.lane, b.lane, Source::of(i)...));
#else
    return of(__builtin_shuffle(a.lane, b.lane, decltype(a.lane < b.lane){Source::of(i)...}));
#endif
  }

  struct Alternating { static constexpr int of(int i) { return i + i % 2 * kCount; } };
  struct ShiftedByOne { static constexpr int of(int i) { return i + kCount - 1; } };
  template <int kParity> struct EveryOther {
    static constexpr int of(int i) { return 2 * i + kParity; }
  };
  template <int kHalf> struct Interleaved {
    static constexpr int of(int i) { return (kHalf * kCount + i) / 2 + i % 2 * kCount; }
  };
};

template <class T> TV_INLINE Pack<T> root(Pack<T> x) {
  for (int i = 0; i < Pack<T>::kCount; ++i) x.lane[i] = root(T(x.lane[i]));
  return x;
}

// Compilers do not reliably turn the loop above into one instruction. GCC's own built-in functions
// are used where they exist, because reading <immintrin.h> takes it longer than many kernels do.
#if defined(TV_X86) && !defined(TV_PLAIN_LANES)
#if defined(__has_builtin) && !defined(__clang__)
#define TV_GCC_HAS(name) __has_builtin(name)
#else
#define TV_GCC_HAS(name) 0
#endif
#if TV_PACK_BYTES == 16
#include <emmintrin.h>
#define TV_INSTRUCTION(name, ...) _mm_##name(__VA_ARGS__)
#elif TV_PACK_BYTES == 32 && defined(__AVX2__) && TV_GCC_HAS(__builtin_ia32_sqrtps256)
#define TV_BUILTIN(name, first, ...) __builtin_ia32_##name##256(__VA_ARGS__)
#elif TV_PACK_BYTES == 64 && defined(__AVX512F__) && TV_GCC_HAS(__builtin_ia32_sqrtps512_mask)
// All lanes are written (-1), in the current rounding mode (4).
#define TV_BUILTIN(name, first, ...) __builtin_ia32_##name##512_mask(__VA_ARGS__, first, -1, 4)
#elif TV_PACK_BYTES == 32 && defined(__AVX2__)
#include <immintrin.h>
#define TV_INSTRUCTION(name, ...) _mm256_##name(__VA_ARGS__)
#elif TV_PACK_BYTES == 64 && defined(__AVX512F__)
#include <immintrin.h>
#define TV_INSTRUCTION(name, ...) _mm512_##name(__VA_ARGS__)
#endif
#endif

#if defined(TV_BUILTIN)
#define TV_ON_LANES(name, suffix, ...) TV_BUILTIN(name##suffix, a.lane, __VA_ARGS__)
#elif defined(TV_INSTRUCTION)
#define TV_ON_LANES(name, suffix, ...) TV_INSTRUCTION(name##_##suffix, __VA_ARGS__)
#endif
#if defined(TV_ON_LANES)
#define TV_USE_INSTRUCTIONS(T, suffix)                                                  \
  TV_INLINE Pack<T> root(Pack<T> a) { return a.of(TV_ON_LANES(sqrt, suffix, a.lane)); } \
  TV_INLINE Pack<T> smaller(Pack<T> a, Pack<T> b) {                                     \
    return a.of(TV_ON_LANES(min, suffix, a.lane, b.lane));                              \
  }                                                                                     \
  TV_INLINE Pack<T> larger(Pack<T> a, Pack<T> b) {                                      \
    return a.of(TV_ON_LANES(max, suffix, a.lane, b.lane));                              \
  }
TV_USE_INSTRUCTIONS(float, ps)
TV_USE_INSTRUCTIONS(double, pd)
#endif

// Good to 11 bits or more. The root of 0 has an infinite inverse.
template <class T> TV_INLINE Pack<T> rough_inverse_root(Pack<T> x) { return inverse_root(x); }
#if defined(TV_ON_LANES)
TV_INLINE Pack<float> rough_inverse_root(Pack<float> a) {
#if TV_PACK_BYTES < 64
  return a.of(TV_ON_LANES(rsqrt, ps, a.lane));
#elif defined(TV_BUILTIN)
  return a.of(__builtin_ia32_rsqrt14ps512_mask(a.lane, a.lane, -1));
#else
  return a.of(_mm512_rsqrt14_ps(a.lane));
#endif
}

// One step of Newton's method doubles those bits.
TV_INLINE Pack<float> quick_inverse_root(Pack<float> x) {
  const Pack<float> rough = rough_inverse_root(x), half = 0.5f * rough;
  return rough + half * (1.0f - x * rough * rough);
}
#endif

template <class T> TV_INLINE Pack<T> log_of_one_plus(Pack<T> x) {
  for (int i = 0; i < Pack<T>::kCount; ++i) x.lane[i] = log_of_one_plus(T(x.lane[i]));
  return x;
}

// The library's takes one lane at a time. With 1 + x = 2^k m and m within a root of 2 of 1,
// the series of log m in z = (m - 1) / (m + 1) is short.
TV_INLINE Pack<float> log_of_one_plus(Pack<float> x) {
  typedef Pack<float> V;
  constexpr int kRootOfHalf = 0x3f3504f3, kExponentUnit = 1 << 23;
  V m = x + 1.0f, k = x;
  int bits[V::kCount];
  float exponents[V::kCount];
  std::memcpy(bits, &m.lane, sizeof bits);
  for (int i = 0; i < V::kCount; ++i) {
    const int exponent = (bits[i] - kRootOfHalf) >> 23;
    exponents[i] = float(exponent);
    bits[i] -= exponent * kExponentUnit;
  }
  std::memcpy(&m.lane, bits, sizeof bits);
  std::memcpy(&k.lane, exponents, sizeof exponents);
  const V above = if_less(k * k, V(0.5f), x, m - 1.0f), z = above / (above + 2.0f), s = z * z;
  const V series = 2.0f + s * (2.0f / 3 + s * (2.0f / 5 + s * (2.0f / 7 + s * (2.0f / 9))));
  return k * 0.69314718f + z * series;
}

template <class T> struct Lanes<Pack<T>> {
  typedef Pack<T> V;
  static constexpr int kCount = V::kCount;
  static TV_INLINE V load(const T* from) { return V::load(from); }
  static TV_INLINE V gather(const T* from, const int* places) {
    return V::gather(from, places, std::make_integer_sequence<int, kCount>());
  }
  static TV_INLINE void store(T* to, V value) { value.store(to); }
  static TV_INLINE V alternate(V even, V odd) {
    return V::template shuffle<typename V::Alternating>(even, odd);
  }
};

// The address need not be valid, so it is formed as an integer.
template <class T>
TV_INLINE void prefetch([[maybe_unused]] const T* base, [[maybe_unused]] Index offset) {
#if !defined(TV_PLAIN_LANES)
  __builtin_prefetch(
      reinterpret_cast<const void*>(reinterpret_cast<size_t>(base) + offset * sizeof(T)));
#endif
}

// Flushes denormals, which cost Intel processors a hundred cycles each, until the scope ends.
class FlushDenormals {
#if defined(TV_X86)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#else
 public:
  FlushDenormals() {}
#endif
};
