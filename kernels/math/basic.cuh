// Element-wise operations, reductions, and the two difference operators.
#pragma once
#include "site.cuh"

// out = a x + b y
template <class T> struct Combine : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, double a, const T* x, double b, const T* y, T* out) {
    const Index i = at.value(0);
    at.store(out, i, T(a) * at.load(x, i) + T(b) * at.load(y, i));
  }
};

// The same, with a and b given per image.
template <class T> struct CombineEach : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, const double* a, const T* x, const double* b, const T* y,
                              T* out) {
    Combine<T>::apply(at, a[at.image], x, b[at.image], y, out);
  }
};

// out = (x - centre) scale + offset
template <class T> struct Rescale : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, const T* x, const double* centre, const double* scale,
                              const double* offset, T* out) {
    const auto centred = at.load(x, at.value(0)) - at.of_image(centre);
    at.store(out, at.value(0), centred * at.of_image(scale) + at.of_image(offset));
  }
};

// x = scale x, kept within [low, high]
template <class T> struct Clamp : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, const double* scale, const double* low, const double* high,
                              T* x) {
    const auto scaled = at.of_image(scale) * at.load(x, at.value(0));
    at.store(x, at.value(0), clamped(scaled, at.of_image(low), at.of_image(high)));
  }
};

// For each image: worse = among, where the first of its `columns` totals `after` is not within
// 1 + `margin` times the one `before`. The grid has one pixel.
template <class T> struct MarkWorse : Operation {
  static constexpr bool kFlat = true, kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const unsigned char* among, const double* before,
                              const double* after, int columns, double margin,
                              unsigned char* worse) {
    const Index i = at.image * columns;
    worse[at.image] = among[at.image] && !(after[i] <= before[i] * (1 + margin));
  }
};

// x *= factor, which all channels share
template <class T> struct Multiply : Operation {
  template <class S> static TV_INLINE void apply(S& at, const T* factor, T* x) {
    TV_EACH_CHANNEL(c) {
      at.store(x, at.value(c), at.load(x, at.value(c)) * at.load(factor, at.shared()));
    }
  }
};

template <class T> struct Fill : Operation {
  static constexpr bool kFlat = true;
  template <class S> static TV_INLINE void apply(S& at, double constant, T* out) {
    at.store(out, at.value(0), T(constant));
  }
};

// Totals: sum(x y), sum(x), sum((x - y)^2).
template <class T> struct Products : Operation {
  static constexpr bool kFlat = true;
  static constexpr int kTotals = 3;
  template <class S> static TV_INLINE void apply(S& at, const T* x, const T* y) {
    const auto first = at.load(x, at.value(0)), second = at.load(y, at.value(0));
    at.total[0] += first * second;
    at.total[1] += first;
    at.total[2] += square(first - second);
  }
};

// Totals: max(x) and max(-x) over the finite values, and 1 if there are others.
template <class T> struct Extent : Operation {
  static constexpr bool kFlat = true;
  static constexpr int kTotals = 3;
  static constexpr bool kMaxima = true;
  template <class S> static TV_INLINE void apply(S& at, const T* x) {
    typedef typename S::Value V;
    const V value = at.load(x, at.value(0));
    const V zero = value - value;  // NaN unless the value is finite, and NaN loses
    at.total[0] = larger(zero + value, at.total[0]);
    at.total[1] = larger(zero - value, at.total[1]);
    at.total[2] = larger(if_finite(value, V(0), V(1)), at.total[2]);
  }
};

// Total: the sum of |x[i + 1] - x[i]|. Pixel k of the grid stands for i = k stride.
template <class T> struct Roughness : Operation {
  static constexpr bool kFlat = true, kVectorise = false;
  static constexpr int kTotals = 1;
  template <class S> static TV_INLINE void apply(S& at, const T* x, Index length, Index stride) {
    const T* const pair = x + at.image * length + at.pixel * stride;
    at.total[0] += larger(pair[1] - pair[0], pair[0] - pair[1]);
  }
};

// out = keep base + div faces
template <class T> struct AddDivergence : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, double keep, const T* base, const T* faces, T* out) {
    TV_EACH_CHANNEL(c) {
      auto sum = T(keep) * at.load(base, at.value(c));
      TV_EACH_AXIS(axis) {
        const Index i = at.face(axis, c);
        sum += (at.load(faces, i) - load_behind(at, faces, i, axis)) * at.inverse_spacing(axis);
      }
      at.store(out, at.value(c), sum);
    }
  }
};

// faces += factor D u
template <class T> struct AddGradient : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const double* factor, const T* u, T* faces) {
    TV_EACH_AXIS(axis) {
      const auto gain = at.of_image(factor) * at.difference_scale(axis);
      TV_EACH_CHANNEL(c) {
        const Index i = at.face(axis, c);
        at.store(faces, i, at.load(faces, i) + gain * jump(at, u, axis, c));
      }
    }
  }
};
