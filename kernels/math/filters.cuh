// Convolution, and linear maps between grids of different sizes.
#pragma once
#include "site.cuh"

// out = sum of taps[k] u(x + shifts[k]), with reflecting borders. `shifts` is (count, 3).
template <class T> struct Convolve : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const int* shifts, const double* taps, int count, const T* u,
                              T* out) {
    TV_EACH_CHANNEL(c) {
      typename S::Value sum = T(0);
      for (int k = 0; k < count; ++k) {
        Index i = at.value(c);
        TV_EACH_AXIS(axis) i += at.mirrored(axis, shifts[3 * k + axis]);
        sum += T(taps[k]) * at.load(u, i);
      }
      at.store(out, at.value(c), sum);
    }
  }
};

// A separable map from an array of size (depth, height, width) to this grid. Each coordinate
// of z, then y, then x has a row of `count` sources and shares; a share of 0 ends the row.
template <class T> struct Resample : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const int* sources, const double* shares, int count,
                              Index depth, Index height, Index width, const T* u, T* out) {
    const Index z = at.position[0] * count, y = (at.size[0] + at.position[1]) * count;
    const Index x = (at.size[0] + at.size[1] + at.position[2]) * count;
    TV_EACH_CHANNEL(c) {
      const T* const plane = u + (at.image * at.channels() + c) * depth * height * width;
      T sum = 0;
      for (Index i = z; i < z + count && shares[i] != 0; ++i)
        for (Index j = y; j < y + count && shares[j] != 0; ++j) {
          const T* const row = plane + (sources[i] * height + sources[j]) * width;
          for (Index k = x; k < x + count && shares[k] != 0; ++k)
            sum += T(shares[i] * shares[j] * shares[k]) * row[sources[k]];
        }
      out[at.value(c)] = sum;
    }
  }
};

// The mean of each pixel's children in an array of size (depth, height, width), which is this
// grid's twice over, or one less. The shares come first, so that no sum overflows.
template <class T> struct Halve : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, Index depth, Index height, Index width, const T* u, T* out) {
    const Index z = 2 * at.position[0], y = 2 * at.position[1], x = 2 * at.position[2];
    const Index below = y + 1 < height ? width : 0, right = x + 1 < width ? 1 : 0;
    const auto of_plane = [=](const T* first) {
      return T(0.25) * first[0] + T(0.25) * first[right] + T(0.25) * first[below] +
             T(0.25) * first[below + right];
    };
    const T* const first = u + ((at.image * depth + z) * height + y) * width + x;
    const T own = of_plane(first);
    const bool is_last = z + 1 == depth;
    out[at.shared()] = is_last ? own : T(0.5) * own + T(0.5) * of_plane(first + height * width);
  }
};
