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

  // p over t.
  template <class V> TV_INLINE V kept(V squared_length) const {
    return shrinkage(squared_length, V(weight));
  }

  template <class V> TV_INLINE Shares<V> shares(V kept) const {
    const T damped = T(kOverRelaxation - 1) * rho_ratio;
    return {kept * (1 + rho_ratio) - rho_ratio, kept * (1 + damped) - damped};
  }

  // `pull` is rho times a difference of f or e over the spacing.
  template <class V> static TV_INLINE V flux(const Shares<V>& share, V t, V pull) {
    return share.flux * t + pull;
  }
  template <class V> static TV_INLINE V pulled(V t, V pull, T share = T(kOverRelaxation)) {
    return t + share * pull;
  }

  // `degree` is the sum of 1 / h^2 over the adjoining pixels.
  template <class V> TV_INLINE V inverse_diagonal(V degree) const {
    return T(1) / (T(1) + rho * degree);
  }

  // Gauss-Seidel, from the right side over the diagonal and the neighbours' sum of rho e / h^2.
  template <class V> static TV_INLINE V relax(V scaled_side, V neighbours, V inverse) {
    return scaled_side + neighbours * inverse;
  }
};
