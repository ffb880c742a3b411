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

// A separable map from an array of size (depth, height, width) to this grid. The tables have a row
// for each of `count` taps, and a column for each coordinate of z, then y, then x. Along z and y a
// share of 0 ends the taps, and x has `count_along_x` of them.
template <class T> struct Resample : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const int* sources, const T* shares, int count,
                              int count_along_x, Index depth, Index height, Index width, const T* u,
                              T* out) {
    typedef typename S::Value V;
    const Index z = at.position[0], y = at.size[0] + at.position[1];
    const Index x = at.size[0] + at.size[1] + at.position[2];
    const Index tap = at.size[0] + at.size[1] + at.size[2], end = count * tap;
    TV_EACH_CHANNEL(c) {
      const T* const plane = u + (at.image * at.channels() + c) * depth * height * width;
      V sum = T(0);
      for (Index i = z; i < end && shares[i] != 0; i += tap)
        for (Index j = y; j < end && shares[j] != 0; j += tap) {
          const T* const row = plane + (sources[i] * height + sources[j]) * width;
          for (Index k = x; k < count_along_x * tap; k += tap)
            sum += shares[i] * shares[j] * at.load(shares, k) * Lanes<V>::gather(row, sources + k);
        }
      at.store(out, at.value(c), sum);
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
