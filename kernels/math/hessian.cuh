// The steps of `deblurring.cuh` with the Hessian H in place of the gradient, for one channel.
//
// H is periodic, so H'H is the squared Laplacian. `d` and `p` are (image, entry, *space), with an
// entry for each pair of axes a <= b. One off the diagonal is scaled by root 2, since it stands for
// two, so the Frobenius norm is their Euclidean norm.
#pragma once
#include "deblurring.cuh"

#define TV_EACH_ENTRY(a, b) TV_EACH_AXIS(a) TV_EACH_AXIS(b) if (a <= b)

template <class S> TV_INLINE Index hessian_entry(const S& at, int a, int b) {
  const int axes = 3 - at.first_axis, row = a - at.first_axis;
  const int entry = row * (2 * axes - row + 1) / 2 + b - a;
  return (at.image * (axes * (axes + 1) / 2) + entry) * at.pixels + at.pixel;
}

// One entry of H u at `i`. With a `way` of -1 it is that entry's adjoint.
template <class S, class T>
TV_INLINE typename S::Value second_difference(const S& at, const T* u, Index i, int a, int b,
                                              int way = 1) {
  typedef typename S::Value V;
  const V here = at.load(u, i), unit = at.inverse_spacing(a) * at.inverse_spacing(b);
  const Index along = at.wrapped(a, way);
  if (a == b)
    return ((at.load(u, i + along) - here) + (at.load(u, i + at.wrapped(a, -way)) - here)) * unit;
  const Index across = i + at.wrapped(b, way);
  return ((at.load(u, across + along) - at.load(u, across)) - (at.load(u, i + along) - here)) *
         (unit * T(1.4142135623730951));
}

// What the entry (a, b) adds to H'H u.
template <class S, class T>
TV_INLINE typename S::Value fourth_difference(const S& at, const T* u, Index i, int a, int b) {
  typedef typename S::Value V;
  const V unit = square(at.inverse_spacing(a));
  if (a != b) {
    const V middle = second_difference(at, u, i, b, b);
    return T(2) * unit * ((second_difference(at, u, i + at.wrapped(a, 1), b, b) - middle) +
                          (second_difference(at, u, i + at.wrapped(a, -1), b, b) - middle));
  }
  const V here = at.load(u, i);
  const V two_away =
      (at.load(u, i + at.wrapped(a, 2)) - here) + (at.load(u, i + at.wrapped(a, -2)) - here);
  return unit * (two_away * unit - T(4) * second_difference(at, u, i, a, a));
}

template <class T> struct HessianSides : Operation {
  static constexpr bool kHot = true;
  template <class S> static TV_INLINE void apply(S& at, const T* table, const T* x, const T* misfit,
                                                 const T* v, const T* v_multiplier, const T* d,
                                                 const T* p, const T* q, const T* q_multiplier,
                                                 T* blurred_side, T* side) {
    const SplitSettings<T> s(at, table);
    const Index i = at.shared();
    auto sum = data_sides(at, s, i, x, misfit, v, v_multiplier, q, q_multiplier, blurred_side);
    TV_EACH_ENTRY(a, b) {
      const Index j = hessian_entry(at, a, b);
      sum += s.rho * (second_difference(at, d, j, a, b, -1) - fourth_difference(at, x, i, a, b)) -
             second_difference(at, p, j, a, b, -1);
    }
    at.store(side, i, sum);
  }
};

template <class T> struct SplitHessian : Operation {
  static constexpr bool kHot = true;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* map, const T* x, T* d, T* p) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    V t[3][3], squares = V(T(1e-36));
    TV_EACH_ENTRY(a, b) {
      const Index j = hessian_entry(at, a, b);
      const V fresh = second_difference(at, x, at.shared(), a, b);
      t[a][b] = at.load(p, j) + s.rho * s.relaxed(fresh, at.load(d, j));
      squares += square(t[a][b]);
    }
    const V radius = s.weight * at.load(map, at.shared());
    const V factor = clamped(radius / root(squares), V(0), V(1));
    const T step = T(1) / s.rho;
    TV_EACH_ENTRY(a, b) {
      const Index j = hessian_entry(at, a, b);
      at.store(p, j, factor * t[a][b]);
      at.store(d, j, step * (t[a][b] - factor * t[a][b]));
    }
  }
};

// As `SplitSums`, with |Hx - d|^2 / 16 in the mismatch.
template <class T> struct HessianSums : Operation {
  static constexpr int kTotals = 5;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* f, const T* known, const T* map,
                              const T* x, const T* misfit, const T* v, const T* d) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    const V share = add_data_sums(at, s, at.shared(), f, known, x, misfit, v);
    V squares = V(0);
    TV_EACH_ENTRY(a, b) {
      const V entry = second_difference(at, x, at.shared(), a, b);
      squares += square(entry);
      at.total[3] += share * square(T(0.25) * (entry - at.load(d, hessian_entry(at, a, b))));
    }
    at.total[1] += at.load(map, at.shared()) * root(squares);
    at.total[2] += share * squares;
  }
};
