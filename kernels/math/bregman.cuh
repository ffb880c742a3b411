// The arithmetic of one split Bregman step with red-black Gauss-Seidel.
//
// The state is e = u - f and t = p + rho d, from which p = project(t) and d follow. One step is
//     (I + rho D'D) e = div(p - rho d + rho Df)       relaxed red, black, red
//     e += a coarse-grid correction                   if the plan says so: see coarse.cuh
//     t = p + rho (a D(f + e) + (1 - a) d)            a = kOverRelaxation
// With a general data term of terms.cuh, `known` takes the place of the I in the residual, but not
// in the diagonal, which only changes the path. Unless the plan has the correction, each relaxation
// leaves that term out, and ends in its prox.
#pragma once
#include "terms.cuh"

constexpr double kOverRelaxation = 1.8;

// Beyond a few times this, the iteration with the correction of coarse.cuh can diverge.
constexpr double kMostCorrectedRho = 100;

// A plan whose first corrected step is this one has no correction.
constexpr double kNever = 1e9;

// One image's orders for a run of steps.
template <class P> struct BregmanPlanOf {
  P steps, previous_rho, first_rho, rho_growth, rho_bend, first_corrected;

  TV_INLINE P rho_at(int step) const {
    const P rho = first_rho + P(step) * (rho_growth + P(step) * rho_bend);
    return rho_bend > 0 ? smaller(rho, P(kMostCorrectedRho)) : rho;
  }
  // Whether the correction is part of the schedule, even if these steps come too early for it.
  TV_INLINE bool is_linear() const { return first_corrected < P(kNever); }
  TV_INLINE bool corrects_at(int step) const {
    return step >= 0 && P(step) >= first_corrected && P(step) < steps;
  }
};
typedef BregmanPlanOf<double> BregmanPlan;

template <class S, class T> TV_INLINE BregmanPlanOf<T> plan_of(const S& at, const T* plans) {
  return reinterpret_cast<const BregmanPlanOf<T>*>(plans)[at.image];
}

// A step may round roughly, because the duality gap projects t afresh and trusts nothing in it.
template <class V> TV_INLINE V rough_shrinkage(V squared_length, V w) {
  return shrinkage(squared_length, w);
}
template <class T, class V> TV_INLINE V rough_quotient(T a, V b) { return a / b; }
#if defined(__CUDA_ARCH__)
TV_INLINE float rough_shrinkage(float squared_length, float w) {
  return smaller(w * rsqrtf(squared_length), 1.0f);
}
TV_INLINE float rough_quotient(float a, float b) { return __fdividef(a, b); }
#endif

// The greatest sum of 1 / h^2 over the pixels that adjoin one.
template <class T> TV_INLINE T most_degree(const Grid& grid) {
  T degree = 0;
  TV_UNROLL for (int axis = 0; axis < 3; ++axis)
    degree += T(smaller(grid.size[axis] - 1, Index(2))) * square(T(grid.inverse_spacing[axis]));
  return degree;
}

template <class T> struct BregmanStep {
  T rho, rho_ratio, weight;
  // Between the steps of a plan t lacks the last one's rho Du, which is this share of this one's.
  T owed;

  BregmanStep() = default;
  template <class P>
  TV_INLINE BregmanStep(const BregmanPlanOf<P>& plan, int step, P w) : weight(T(w)) {
    const P now = plan.rho_at(step), before = step == 0 ? plan.previous_rho : plan.rho_at(step - 1);
    rho = T(now), rho_ratio = T(rough_quotient(now, before));
    owed = step ? rough_quotient(T(kOverRelaxation), rho_ratio) : T(0);
  }

  // Multiples of t: p - rho d, and the part of the next t that comes from this one.
  template <class V> struct Shares {
    V flux, carry;
  };

  // p over t.
  template <class V> TV_INLINE V kept(V squared_length) const {
    return rough_shrinkage(squared_length, V(weight));
  }

  template <class V> TV_INLINE V kept(V squared_length, V map) const {
    return rough_shrinkage(squared_length, weight * map);
  }

  template <class V> TV_INLINE Shares<V> shares(V kept) const {
    const T damped = T(kOverRelaxation - 1) * rho_ratio;
    return {kept * (1 + rho_ratio) - rho_ratio, kept * (1 + damped) - damped};
  }

  // `rho_du` is rho times a difference of f or e over the spacing.
  template <class V> static TV_INLINE V flux(const Shares<V>& share, V t, V rho_du) {
    return share.flux * t + rho_du;
  }
  template <class V> static TV_INLINE V updated(V t, V rho_du, T share) {
    return t + share * rho_du;
  }

  // `degree` is the sum of 1 / h^2 over the adjoining pixels.
  template <class V> TV_INLINE V inverse_diagonal(V degree) const {
    return rough_quotient(T(1), T(1) + rho * degree);
  }

  template <class V> TV_INLINE V inverse_of_coefficients(V degree) const {
    return rough_quotient(T(1), rho * degree);
  }

  // Gauss-Seidel, from the right side over the diagonal and the neighbours' sum of rho e / h^2.
  template <class V> static TV_INLINE V relax(V scaled_side, V neighbours, V inverse) {
    return scaled_side + neighbours * inverse;
  }
};

// The same step in the fewest operations. With J the jump in u across a face, the state holds s for
//     t = owed (s + J) / h,     where owed is the last step's a rho,
// the equation is divided by rho, and changes in u are kept over `gain` until they are added.
template <class T> struct ScaledStep {
  // In terms of q = min(1 / |(s + J) / h|, most_kept), which is p h / (s + J) over the weight:
  //     flux = (q flux_slope + flux_base) (s + J) + J
  //     next s = (q carry_slope + carry_base) (s + J)
  T most_kept, flux_slope, flux_base, carry_slope, carry_base;
  // What multiplies e in the residual, an inner pixel's inverse diagonal, and the next step's `owed`.
  T data, gain, next_owed;

  ScaledStep() = default;
  TV_INLINE ScaledStep(const BregmanStep<T>& step, T owed, T degree)
      : most_kept(owed / step.weight), data(1 / step.rho),
        gain(step.rho * step.inverse_diagonal(degree)), next_owed(T(kOverRelaxation) * step.rho) {
    const auto none = step.shares(T(0)), all = step.shares(T(1));
    flux_slope = (all.flux - none.flux) * step.weight / step.rho;
    flux_base = none.flux * owed / step.rho;
    carry_slope = (all.carry - none.carry) * step.weight / next_owed;
    carry_base = none.carry * owed / next_owed;
  }

  template <class V> TV_INLINE V flux(V kept, V dual, V jump) const {
    return (kept * flux_slope + flux_base) * dual + jump;
  }
  template <class V> TV_INLINE V carried(V kept, V dual) const {
    return (kept * carry_slope + carry_base) * dual;
  }
};

// Adds the last step's rho Du to t, after a run of steps.
template <class T> struct CompleteSplit : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* plans, const T* f, const T* e, T* t) {
    const auto plan = plan_of(at, plans);
    const T share = T(kOverRelaxation) * plan.rho_at(int(plan.steps) - 1);
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        T& dual = t[at.face(axis, c)];
        dual = BregmanStep<T>::updated(dual, slope(at, f, e, axis, c), share);
      }
    }
  }
};

// t^2 as a step will find it: for each axis, summed over the channels, and if isotropic over the
// axes too.
template <class T> struct SquaredLengths : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, int step, const T* plans, const T* f, const T* e, const T* t,
                              int isotropic, T* lengths) {
    const T share = step ? T(kOverRelaxation) * plan_of(at, plans).rho_at(step - 1) : 0;
    T sums[3] = {};
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) {
        const T dual =
            BregmanStep<T>::updated(t[at.face(axis, c)], slope(at, f, e, axis, c), share);
        sums[axis] += square(dual);
      }
    }
    pool_axes(at, isotropic, sums);
    TV_EACH_AXIS(axis) lengths[at.coefficient_at(axis)] = sums[axis];
  }
};
