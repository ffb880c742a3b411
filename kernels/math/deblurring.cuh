// Deblurring by ADMM, with the blur, the gradient and the constraints all split off the image x.
//
//     split       multiplier     penalty   what acts on it
//     v = Kx - f  v_multiplier   mu        the loss, at the known pixels
//     d = Dx      p              rho       total variation
//     q = x       q_multiplier   nu        the bounds, and mirroring at the borders
//
// A step forms two sides, solves for the move of x between two transforms, and updates the splits.
#pragma once
#include "terms.cuh"

constexpr int kSplitColumns = kTermColumns + 5;

template <class T> struct SplitSettings {
  DataTerm<T> term;
  T weight, mu, rho, nu, relaxation;

  template <class S> TV_INLINE SplitSettings(const S& at, const T* table) {
    const T* const row = at.row(table, kSplitColumns);
    term = DataTerm<T>(row);
    weight = row[4], mu = row[5], rho = row[6], nu = row[7], relaxation = row[8];
  }

  template <class V> TV_INLINE V relaxed(V fresh, V split) const {
    return split + relaxation * (fresh - split);
  }
};

// Stores `blurred_side`, and returns what the constraint adds to `side`.
template <class S, class T>
TV_INLINE typename S::Value data_sides(const S& at, const SplitSettings<T>& s, Index i, const T* x,
                                       const T* misfit, const T* v, const T* v_multiplier,
                                       const T* q, const T* q_multiplier, T* blurred_side) {
  at.store(blurred_side, i, s.mu * (at.load(v, i) - at.load(misfit, i)) - at.load(v_multiplier, i));
  if (s.nu > 0) return s.nu * (at.load(q, i) - at.load(x, i)) - at.load(q_multiplier, i);
  return typename S::Value(0);
}

// The move of x solves (mu K'K + rho D'D + nu) move = K' blurred_side + side.
template <class T> struct SplitSides : Operation {
  template <class S> static TV_INLINE void apply(S& at, const T* table, const T* x, const T* misfit,
                                                 const T* v, const T* v_multiplier, const T* d,
                                                 const T* p, const T* q, const T* q_multiplier,
                                                 T* blurred_side, T* side) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    TV_EACH_CHANNEL(c) {
      const Index i = at.value(c);
      const V here = at.load(x, i);
      V sum = data_sides(at, s, i, x, misfit, v, v_multiplier, q, q_multiplier, blurred_side);
      TV_EACH_AXIS(axis) {
        const Index j = at.face(axis, c);
        const V bend = jump(at, x, axis, c) + (at.load(x, i + at.behind(axis)) - here);
        const V inverse_step = at.inverse_spacing(axis);
        const V slack = bend * inverse_step - at.load(d, j) + load_behind(at, d, j, axis);
        sum += (at.load(p, j) - load_behind(at, p, j, axis) + s.rho * slack) * inverse_step;
      }
      at.store(side, i, sum);
    }
  }
};

// The transforms of the two sides become those of K move and of the move. Each entry of them and
// of `blur` has `parts` numbers: two for the Fourier transform, and one for the cosine transform.
template <class T> struct SplitSolve : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* blur, const T* laplacian, int parts,
                              T* blurred, T* plain) {
    const T* const row = at.row(table, kSplitColumns);
    const T mu = row[5], rest = row[6] * laplacian[at.pixel] + row[7];
    TV_EACH_CHANNEL(c) {
      const T* const k = blur + (c * at.pixels + at.pixel) * parts;
      T *const a = blurred + at.value(c) * parts, *const b = plain + at.value(c) * parts;
      if (parts == 1) {
        const T move = (k[0] * a[0] + b[0]) / (mu * square(k[0]) + rest);
        a[0] = k[0] * move, b[0] = move;
      } else {
        const T k_re = k[0], k_im = k[1];
        const T inverse = T(1) / (mu * (k_re * k_re + k_im * k_im) + rest);
        const T re = (k_re * a[0] + k_im * a[1] + b[0]) * inverse;
        const T im = (k_re * a[1] - k_im * a[0] + b[1]) * inverse;
        a[0] = k_re * re - k_im * im, a[1] = k_re * im + k_im * re;
        b[0] = re, b[1] = im;
      }
    }
  }
};

// Takes the move, and updates v. With constraints, `q_multiplier` is left holding what q is to be
// near.
template <class T> struct SplitData : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* f, const T* known,
                              const T* blurred_move, const T* move, const T* q, T* x, T* misfit,
                              T* v, T* v_multiplier, T* q_multiplier) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    const Index i = at.value(0);
    const T step = T(1) / s.mu;
    const V moved = at.load(x, i) + at.load(move, i);
    const V off = at.load(misfit, i) + at.load(blurred_move, i);
    const V z = s.relaxed(off, at.load(v, i)) + step * at.load(v_multiplier, i);
    const V share = step * at.load(known, i), data = s.term.loss == kPoisson ? at.load(f, i) : V(0);
    const V next = if_less(V(0), share, s.term.proximal(z, share, data), z);
    at.store(x, i, moved);
    at.store(misfit, i, off);
    at.store(v, i, next);
    at.store(v_multiplier, i, s.mu * (z - next));
    if (s.nu > 0)
      at.store(q_multiplier, i, s.relaxed(moved, at.load(q, i)) + at.load(q_multiplier, i) / s.nu);
  }
};

// `nearest` is `q_multiplier`, averaged over each pixel's mirror images. It may be `q_multiplier`
// or `q` itself.
template <class T> struct SplitConstraint : Operation {
  static constexpr bool kFlat = true;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* nearest, T* q, T* q_multiplier) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    const Index i = at.value(0);
    const V next = clamped(at.load(nearest, i), V(s.term.low), V(s.term.high));
    at.store(q_multiplier, i, s.nu * (at.load(q_multiplier, i) - next));
    at.store(q, i, next);
  }
};

template <class T> struct SplitGradient : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* map, int isotropic, const T* x, T* d,
                              T* p) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    V lengths[3] = {V(T(1e-36)), V(T(1e-36)), V(T(1e-36))}, factors[3];
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const Index j = at.face(axis, c);
        const V slope = jump(at, x, axis, c) * at.inverse_spacing(axis);
        const V t = at.load(p, j) + s.rho * s.relaxed(slope, at.load(d, j));
        lengths[axis] += square(t);
        at.store(d, j, t);
      }
    }
    pool_axes(at, isotropic, lengths);
    shrinkages(at, lengths, s.weight * at.load(map, at.shared()), isotropic, factors);
    const T step = T(1) / s.rho;
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const Index j = at.face(axis, c);
        const V t = at.load(d, j), kept = factors[axis] * t;
        at.store(p, j, kept);
        at.store(d, j, step * (t - kept));
      }
    }
  }
};

// The parts of `SplitSums` that need no differences. It returns whether the value is known.
template <class S, class T>
TV_INLINE typename S::Value add_data_sums(S& at, const SplitSettings<T>& s, Index i, const T* f,
                                          const T* known, const T* x, const T* misfit, const T* v) {
  const typename S::Value share = at.load(known, i), split = at.load(v, i);
  at.total[0] += share * s.term.excess(share * split, at.load(f, i));
  at.total[3] += share * square(at.load(misfit, i) - split);
  at.total[4] += share * square(at.load(x, i) - at.load(f, i));
  return share;
}

// Totals: the loss of the split v, sum(map |Dx|), and at the known pixels the sums of |Dx|^2,
// (misfit - v)^2 + |Dx - d|^2 / 4 and (x - f)^2.
template <class T> struct SplitSums : Operation {
  static constexpr int kTotals = 5;
  template <class S>
  static TV_INLINE void apply(S& at, const T* table, const T* f, const T* known, const T* map,
                              int isotropic, const T* x, const T* misfit, const T* v,
                              const T* d) {
    typedef typename S::Value V;
    const SplitSettings<T> s(at, table);
    V steepness[3] = {V(0), V(0), V(0)};
    TV_EACH_CHANNEL(c) {
      const V share = add_data_sums(at, s, at.value(c), f, known, x, misfit, v);
      TV_EACH_AXIS(axis) {
        const V slope = jump(at, x, axis, c) * at.inverse_spacing(axis);
        steepness[axis] += square(slope);
        at.total[2] += share * square(slope);
        at.total[3] += share * square(T(0.5) * (slope - at.load(d, at.face(axis, c))));
      }
    }
    pool_axes(at, isotropic, steepness);
    TV_EACH_AXIS(norm) {
      if (!isotropic || norm == 2) at.total[1] += at.load(map, at.shared()) * root(steepness[norm]);
    }
  }
};
