// As much of CUDA's half type as CuPy builds its own on.
#pragma once

struct __half_raw {
  unsigned short x;
};

struct half {
  _Float16 value;

  half() = default;
  half(const __half_raw& raw) : value(with_bits_of<_Float16>(raw.x)) {}
  template <class T, class = Number<T, T>> half(T number) : value(number) {}
  operator float() const { return value; }
  operator __half_raw() const { return {with_bits_of<unsigned short>(value)}; }
};
typedef half __half;

inline unsigned short __half_as_ushort(half x) { return __half_raw(x).x; }
inline half __ushort_as_half(unsigned short bits) { return __half_raw{bits}; }
inline half __float2half_rn(float x) { return x; }
inline float __half2float(half x) { return x; }
