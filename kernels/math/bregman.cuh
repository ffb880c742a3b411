// The arithmetic of one split Bregman step with red-black Gauss-Seidel.
//
// The state is e = u - f and t = p + rho d, from which p = project(t) and d follow. One step is
//     (I + rho D'D) e = div(p - rho d + rho Df)       relaxed red, black, red
//     t = p + rho (a D(f + e) + (1 - a) d)            a = kOverRelaxation
#pragma once
#include "dual.cuh"

constexpr double kOverRelaxation = 1.8;

// One image's orders for a run of steps. Step i uses rho = first_rho + i rho_growth.
struct BregmanPlan {
  double steps, previous_rho, first_rho, rho_growth;
};

template <class T> struct BregmanStep {
  T rho, rho_ratio, weight;

  BregmanStep() = default;
  TV_INLINE BregmanStep(const BregmanPlan& plan, Index step, double w) : weight(T(w)) {
    const double now = plan.first_rho + double(step) * plan.rho_growth;
    rho = T(now);
    rho_ratio = T(now / (step == 0 ? plan.previous_rho : now - plan.rho_growth));
  }

  // Multiples of t: p - rho d, and the part of the next t that comes from this one.
  template <class V> struct Shares {
    V flux, carry;
  };

  template <class V> TV_INLINE Shares<V> shares(V squared_length) const {
    const V kept = shrinkage(squared_length, V(weight));
    const T damped = T(kOverRelaxation - 1) * rho_ratio;
    return {kept * (1 + rho_ratio) - rho_ratio, kept * (1 + damped) - damped};
  }

  // `pull` is rho times a difference of f or e over the spacing.
  template <class V> static TV_INLINE V flux(const Shares<V>& share, V t, V pull) {
    return share.flux * t + pull;
  }
  template <class V> static TV_INLINE V pulled(V t, V pull) {
    return t + T(kOverRelaxation) * pull;
  }

  // `neighbours` is the sum of e / h^2 over the adjoining pixels, and `degree` that of 1 / h^2.
  template <class V> TV_INLINE V relax(V right_side, V neighbours, V degree) const {
    // The division does not wait for the neighbours, so it overlaps the sweep before.
    return (right_side + rho * neighbours) * (T(1) / (T(1) + rho * degree));
  }
};
