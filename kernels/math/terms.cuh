// TV denoising with any data term: a loss, missing pixels, bounds, and a weight for each pixel.
//
// As in dual.cuh the image is f + e. `known` is 1 where there is data, 0 where f only holds a first
// guess, and in between on a coarse grid. `map` multiplies the weight.
#pragma once
#include "dual.cuh"

enum Loss { kSquared, kAbsolute, kPoisson };
constexpr int kTermColumns = 4;

// strength known loss(u, f) for u within [low, high]. Both bounds are finite.
template <class T> struct DataTerm {
  int loss;
  T strength, low, high;

  DataTerm() = default;
  TV_INLINE explicit DataTerm(const T* row)
      : loss(int(row[0])), strength(row[1]), low(row[2]), high(row[3]) {}

  template <class V> TV_INLINE V bounded(V e, V f) const {
    return smaller(larger(e, V(low) - f), V(high) - f);
  }

  // The e that minimises share strength loss + (e - x)^2 / 2, with no bounds.
  template <class V> TV_INLINE V proximal(V x, V share, V f) const {
    const V s = share * strength;
    if (loss == kSquared) return x / (T(1) + s);
    if (loss == kAbsolute) return x - smaller(larger(x, V(0) - s), s);
    // The root of e^2 + b e - x f, in the form that does not cancel.
    const V b = f - x + s, radical = root(square(f + x - s) + T(4) * s * f);
    return if_less(V(0), b, T(2) * x * f / (b + radical), T(0.5) * (radical - b));
  }

  // The loss, less its least value.
  template <class V> TV_INLINE V excess(V e, V f) const {
    if (loss == kSquared) return T(0.5) * square(e);
    if (loss == kAbsolute) return larger(e, V(0) - e);
    return e - if_less(V(0), f, f * log_of_one_plus(larger(e / f, V(T(-0.9999999)))), V(0));
  }

  // The e within bounds that minimises a loss - e v.
  template <class V> TV_INLINE V answer_to(V v, V a, V f) const {
    const V far = if_less(V(0), v, V(high), V(low)) - f;
    V e;
    if (loss == kSquared) e = if_less(V(0), a, v / a, far);
    else if (loss == kAbsolute) e = if_less(a, larger(v, V(0) - v), far, V(0));
    else e = if_less(v, a, f * v / (a - v), far);
    return bounded(e, f);
  }

  // Where the loss is strongly convex, the dual side's `answer` is a second estimate of e.
  template <class V> TV_INLINE V partner(V e, V answer, V a) const {
    return loss == kSquared ? if_less(V(0), a, answer, e) : e;
  }
};

template <class S, class T> struct MappedWeight {
  const S& at;
  const T* map;
  typename S::Value weight;
  TV_INLINE typename S::Value operator()(Index offset) const {
    return weight * at.load(map, at.shared() + offset);
  }
};

// One value's part of the totals of GeneralGap, from its e, div p and `known`. Returns c.
template <class T, class V>
TV_INLINE V add_fidelity(V* total, const DataTerm<T>& term, V f, V change, V v, V known) {
  const V a = known * term.strength;
  const V answer = term.answer_to(v, a, f), partner = term.partner(change, answer, a);
  const V loss = a * term.excess(change, f);
  total[0] += term.loss == kSquared ? (change - answer) * (a * answer - v)
                                    : loss - a * term.excess(answer, f) - (change - answer) * v;
  total[1] += square(change - partner);
  total[2] += known * square(T(0.5) * (change + partner));
  total[3] += loss;
  total[4] += square(f + change);
  return partner;
}

// For `NormGap::add_to`. A map can make the weight 0.
template <class V> TV_INLINE V half_over(V weight) { return V(0.5f) / larger(weight, V(1e-30f)); }

// The totals of DualityGap, with c = partner(e) in place of div p. The first is the whole gap, less
// strength |e - c|^2 / 2. Missing pixels add nothing to the third.
template <class T> struct GeneralGap : Operation {
  static constexpr int kTotals = 5;
  static constexpr bool kVectorise = false;  // only tiles call it outside the fused state
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const T* t, const double* weight,
                              int isotropic, const T* known, const T* map, const T* terms) {
    const DataTerm<T> term(at.row(terms, kTermColumns));
    const MappedWeight<S, T> w{at, map, at.of_image(weight)};
    const ProjectedDual<S, T> p(at, t, w, isotropic);
    add_variation(at, f, e, p, w(0), half_over(w(0)), isotropic);
    TV_EACH_CHANNEL(c) {
      const Index i = at.value(c);
      add_fidelity(at.total, term, at.load(f, i), at.load(e, i), p.divergence(c),
                   at.load(known, i));
    }
  }
};

// out = f + (e + partner(e)) / 2. It may overwrite f or e.
template <class T> struct GeneralMidpoint : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* f, const T* e, const T* t, const double* weight,
                              int isotropic, const T* known, const T* map, const T* terms, T* out) {
    const DataTerm<T> term(at.row(terms, kTermColumns));
    const ProjectedDual<S, T> p(at, t, MappedWeight<S, T>{at, map, at.of_image(weight)}, isotropic);
    TV_EACH_CHANNEL(c) {
      const Index i = at.value(c);
      const auto data = at.load(f, i), change = at.load(e, i);
      const auto a = at.load(known, i) * term.strength;
      const auto partner = term.partner(change, term.answer_to(p.divergence(c), a, data), a);
      at.store(out, i, data + T(0.5) * (change + partner));
    }
  }
};

// known = 1 where x is finite, and out = x there and `fill` elsewhere.
// Totals: the sum of known, and of x where it is known.
template <class T> struct SplitKnown : Operation {
  static constexpr bool kFlat = true;
  static constexpr int kTotals = 2;
  template <class S>
  static TV_INLINE void apply(S& at, const T* x, const double* fill, T* known, T* out) {
    typedef typename S::Value V;
    const Index i = at.value(0);
    const V value = at.load(x, i), is_known = if_finite(value, V(1), V(0));
    at.total[0] += is_known;
    at.total[1] += if_finite(value, value, V(0));
    at.store(known, i, is_known);
    at.store(out, i, if_finite(value, value, at.of_image(fill)));
  }
};

// Totals: the squared distance between x and y once both are times `known`, and the rest of it.
template <class T> struct SplitDistance : Operation {
  static constexpr bool kFlat = true;
  static constexpr int kTotals = 2;
  template <class S> static TV_INLINE void apply(S& at, const T* x, const T* y, const T* known) {
    const Index i = at.value(0);
    const auto squared = square(at.load(x, i) - at.load(y, i)), share = square(at.load(known, i));
    at.total[0] += share * squared;
    at.total[1] += (T(1) - share) * squared;
  }
};
