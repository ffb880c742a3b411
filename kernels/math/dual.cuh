// Total variation through its dual variable: projection, the duality gap and the dual ascent step.
//
// The image is held as f + e, never as one number, so that rounding stays relative to the change e
// however large f is. The dual variable p is the projection of t onto the ball |p| <= w.
#pragma once
#include "site.cuh"

// The factor that projects a vector of this squared length onto the ball of radius w.
template <class V> TV_INLINE V shrinkage(V squared_length, V w) {
  return smaller(w / root(squared_length), V(1));
}

// Isotropic TV has one norm per pixel: every axis then gets the sum over all of them.
template <class S, class V> TV_INLINE void pool_axes(const S& at, bool isotropic, V (&terms)[3]) {
  if (!isotropic) return;
  TV_UNROLL for (int axis = 0; axis < 2; ++axis) if (at.spans(axis)) terms[2] += terms[axis];
  terms[0] = terms[1] = terms[2];
}

// The squared length, for each axis, of the vector of `faces` at an offset from this pixel.
template <class S, class T, class V>
TV_INLINE void squared_lengths(const S& at, const T* faces, Index offset, bool isotropic,
                               V (&lengths)[3]) {
  lengths[0] = lengths[1] = lengths[2] = V(0);
  TV_EACH_AXIS(axis) {
    TV_EACH_CHANNEL(c) lengths[axis] += square(at.load(faces, at.face(axis, c) + offset));
  }
  pool_axes(at, isotropic, lengths);
}

template <class S, class V>
TV_INLINE void shrinkages(const S& at, const V (&lengths)[3], V w, bool isotropic,
                          V (&factors)[3]) {
  factors[0] = factors[1] = factors[2] = shrinkage(lengths[2], w);
  if (isotropic) return;
  TV_UNROLL for (int axis = 0; axis < 2; ++axis)
    if (at.spans(axis)) factors[axis] = shrinkage(lengths[axis], w);
}

// The weight at an offset from a pixel, where it is the same everywhere.
template <class V> struct EvenWeight {
  V weight;
  TV_INLINE V operator()(Index) const { return weight; }
};

// p on the faces on both sides of a pixel.
template <class S, class T> struct ProjectedDual {
  typedef typename S::Value V;
  const S& at;
  const T* t;
  V length[3], here[3], before[3];

  template <class Weight>
  TV_INLINE ProjectedDual(const S& site, const T* dual, const Weight& w, bool isotropic)
      : at(site), t(dual) {
    squared_lengths(at, t, 0, isotropic, length);
    shrinkages(at, length, w(0), isotropic, here);
    before[0] = before[1] = before[2] = V(0);
    TV_EACH_AXIS(axis) {
      V lengths[3];
      squared_lengths(at, t, at.behind(axis), isotropic, lengths);
      if (at.behind(axis)) before[axis] = shrinkage(lengths[axis], w(at.behind(axis)));
    }
  }

  TV_INLINE V ahead(int axis, Index c) const { return here[axis] * at.load(t, at.face(axis, c)); }

  TV_INLINE V divergence(Index c) const {
    V sum = V(0);
    TV_EACH_AXIS(axis) {
      const V behind = before[axis] * at.load(t, at.face(axis, c) + at.behind(axis));
      sum += (ahead(axis, c) - behind) * at.inverse_spacing(axis);
    }
    return sum;
  }
};

template <class S, class T>
TV_INLINE typename S::Value slope(const S& at, const T* f, const T* e, int axis, Index c) {
  return (jump(at, f, axis, c) + jump(at, e, axis, c)) * at.difference_scale(axis);
}

// p = the projection of t
template <class T> struct Project : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* t, const double* weight, int isotropic, T* p) {
    typename S::Value lengths[3], factors[3];
    squared_lengths(at, t, 0, isotropic, lengths);
    shrinkages(at, lengths, at.of_image(weight), isotropic, factors);
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        at.store(p, at.face(axis, c), factors[axis] * at.load(t, at.face(axis, c)));
      }
    }
  }
};

// t = project(t) + rho D(f + e): the same p, with a split variable that fits a new f.
// With `has_map`, the weight is multiplied by `map`.
template <class T> struct Resplit : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const double* weight, int isotropic,
                              int has_map, const T* map, double rho, T* t) {
    typename S::Value lengths[3], factors[3], w = at.of_image(weight);
    if (has_map) w = w * at.load(map, at.shared());
    squared_lengths(at, t, 0, isotropic, lengths);
    shrinkages(at, lengths, w, isotropic, factors);
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const Index i = at.face(axis, c);
        at.store(t, i, factors[axis] * at.load(t, i) + T(rho) * slope(at, f, e, axis, c));
      }
    }
  }
};

// One norm's w |g| - g . p, for slopes g. That cancels badly at strong edges. With n = g / |g| it
// equals |g| (|w n - p|^2 + w^2 - |p|^2) / 2w, a sum of terms that are never negative.
template <class V> struct NormGap {
  V w, inverse, length, misfit;

  NormGap() = default;
  // From |g|^2, and from |t|^2 for the t that p is the projection of.
  TV_INLINE NormGap(V weight, V steepness, V squared_length)
      : w(weight), inverse(inverse_root(steepness + V(1e-36f))), length(steepness * inverse),
        misfit(larger(weight * weight - squared_length, V(0))) {}

  TV_INLINE void add(V slope, V p) { misfit += square(w * inverse * slope - p); }

  // Once each slope has been added. The gap goes to total 0, and w |g| to total 3.
  TV_INLINE void add_to(V* total, V half_over_w) const {
    total[0] += length * misfit * half_over_w;
    total[3] += w * length;
  }
};

// One value's part of the totals of DualityGap, from its e and div p.
template <class V> TV_INLINE void add_fidelity(V* total, V f, V change, V dual_change) {
  total[1] += square(change - dual_change);
  total[2] += square(V(0.5f) * (change + dual_change));
  total[3] += V(0.5f) * square(change);
  total[4] += square(f + change);
}

// Adds w |Du| - Du . p to total 0, and w |Du| to total 3.
template <class S, class T, class V>
TV_INLINE void add_variation(S& at, const T* f, const T* e, const ProjectedDual<S, T>& p, V w,
                             V half_over_w, bool isotropic) {
  V steepness[3] = {V(0), V(0), V(0)};
  TV_EACH_AXIS(axis) {
    TV_EACH_CHANNEL(c) steepness[axis] += square(slope(at, f, e, axis, c));
  }
  pool_axes(at, isotropic, steepness);

  TV_EACH_AXIS(norm) {
    if (isotropic && norm != 2) continue;
    NormGap<V> gap(w, steepness[norm], p.length[norm]);
    TV_EACH_AXIS(axis) {
      if (!isotropic && axis != norm) continue;
      TV_EACH_CHANNEL(c) gap.add(slope(at, f, e, axis, c), p.ahead(axis, c));
    }
    gap.add_to(at.total, half_over_w);
  }
}

// Totals, with u = f + e and m = (e + div p) / 2:
//   sum(w |Du| - Du . p),  |e - div p|^2,  |m|^2,  the energy of u,  |u|^2.
template <class T> struct DualityGap : Operation {
  static constexpr int kTotals = 5;
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const T* t, const double* weight,
                              int isotropic) {
    typedef typename S::Value V;
    const V w = at.of_image(weight);
    const ProjectedDual<S, T> p(at, t, EvenWeight<V>{w}, isotropic);
    add_variation(at, f, e, p, w, V(T(0.5)) / w, isotropic);
    TV_EACH_CHANNEL(c) {
      add_fidelity(at.total, at.load(f, at.value(c)), at.load(e, at.value(c)), p.divergence(c));
    }
  }
};

// out = f + (e + div p) / 2, the image that the duality gap vouches for. It may overwrite f or e.
template <class T> struct Midpoint : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const T* t, const double* weight,
                              int isotropic, T* out) {
    const EvenWeight<typename S::Value> w{at.of_image(weight)};
    const ProjectedDual<S, T> p(at, t, w, isotropic);
    TV_EACH_CHANNEL(c) {
      const Index i = at.value(c);
      at.store(out, i, at.load(f, i) + T(0.5) * (at.load(e, i) + p.divergence(c)));
    }
  }
};

// p_next = project(lead + step D(f + e));  lead = p_next + momentum (p_next - p).
template <class T> struct DualAscent : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const double* weight, int isotropic,
                              double step, double momentum, T* p, T* lead) {
    typename S::Value lengths[3], factors[3];
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const Index i = at.face(axis, c);
        at.store(lead, i, at.load(lead, i) + T(step) * slope(at, f, e, axis, c));
      }
    }
    squared_lengths(at, lead, 0, isotropic, lengths);
    shrinkages(at, lengths, at.of_image(weight), isotropic, factors);
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const Index i = at.face(axis, c);
        const auto next = factors[axis] * at.load(lead, i);
        at.store(lead, i, next + T(momentum) * (next - at.load(p, i)));
        at.store(p, i, next);
      }
    }
  }
};
