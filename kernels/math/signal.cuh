// Exact TV denoising of a signal in linear time.
//
// The taut string is the quicker on most signals, but can take quadratic time. Where it starts to,
// Johnson's dynamic programme (2013) takes over.
#pragma once
#include "site.cuh"

constexpr int kSignalScratch = 6, kSignalSums = 5;

// The running sum of u is the shortest string within w of that of f. Each straight piece is made as
// long as some slope keeps it in that tube, and then ends at the wall that it last touched. The
// samples beyond that point are read again. Returns false if that happens too often.
template <class Signal> TV_INLINE bool taut_string(const Signal& f, Index n, double w, double* u) {
  constexpr Index kMostReadsOfEach = 12;
  double offset = 0;  // the sum of f less the string, where a piece starts
  for (Index start = 0, reads = 0; start < n;) {
    const double base = f(start);
    double sum = offset, count = 0, least = offset - w, most = offset + w, level = 0;
    Index at_least = start, at_most = start, k = start;
    bool rises = false;
    TV_ROLLED for (;; ++k) {
      const double wall = k + 1 < n ? w : 0.0, inverse = 1 / (count += 1);
      sum += f(k) - base;
      const double low = (sum - wall) * inverse, high = (sum + wall) * inverse;
      if (low > most || high < least) {
        rises = low > most;
        level = rises ? most : least;
        break;
      }
      if (k + 1 == n) {
        level = low, at_least = k;
        break;
      }
      at_least = low >= least ? k : at_least, least = larger(low, least);
      at_most = high <= most ? k : at_most, most = smaller(high, most);
    }
    reads += k - start;
    const Index last = rises ? at_most : at_least;
    TV_ROLLED for (; start <= last; ++start) u[start] = base + level;
    offset = rises ? -w : w;
    if (start < n && reads > kMostReadsOfEach * start + n) return false;
  }
  return true;
}

// Let F(x) be the least energy of the first k samples, if the last of them is x. Its derivative is
// piecewise linear and rising. Going on to the next sample clips it to [-w, w], and adds x - f.
// Where it was clipped gives the range that holds sample k, once sample k + 1 is known.
// This keeps its corners, in a queue that grows at both ends.
class Derivative {
 public:
  TV_INLINE Derivative(double* room, Index length, double w)
      : knots_(reinterpret_cast<Knot*>(room)), first_(length), last_(length - 1), w_(w) {}

  // Where the derivative, with x - f added, reaches `level`. Corners below that are dropped.
  TV_INLINE double from_below(double f, double level, double& slope) {
    double offset = -f - clip() - level;
    for (slope = 1; first_ <= last_ && slope * knots_[first_].at + offset < 0; ++first_) {
      slope += knots_[first_].bend;
      offset -= knots_[first_].bend * knots_[first_].at;
    }
    return -offset / slope;
  }

  TV_INLINE void add_and_clip(double f, double& low, double& high) {
    double low_slope, slope = 1, offset = -f + clip() - w_;
    low = from_below(f, -w_, low_slope);
    for (; first_ <= last_ && slope * knots_[last_].at + offset > 0; --last_) {
      slope -= knots_[last_].bend;
      offset += knots_[last_].bend * knots_[last_].at;
    }
    high = -offset / slope;
    knots_[--first_] = {low, low_slope};
    knots_[++last_] = {high, -slope};
    is_clipped_ = true;
  }

 private:
  struct Knot {
    double at, bend;
  };
  TV_INLINE double clip() const { return is_clipped_ ? w_ : 0.0; }

  Knot* knots_;
  Index first_, last_;
  double w_;
  bool is_clipped_ = false;
};

// `u` has room for kSignalScratch signals.
template <class Signal>
TV_INLINE void dynamic_programme(const Signal& f, Index n, double w, double* u) {
  double* const highs = u + n;
  Derivative derivative(highs + n, n, w);
  TV_ROLLED for (Index k = 0; k + 1 < n; ++k) derivative.add_and_clip(f(k), u[k], highs[k]);
  double unused;
  u[n - 1] = derivative.from_below(f(n - 1), 0.0, unused);
  TV_ROLLED for (Index k = n - 2; k >= 0; --k) u[k] = clamped(u[k + 1], u[k], highs[k]);
}

template <class T> struct ScaledSignal {
  const T* samples;
  double origin, scale;
  TV_INLINE double operator()(Index k) const { return (samples[k] - origin) * scale; }
};

// Each of `count` signals is one "pixel", whose "channels" are its samples. An "image" has as many
// as fill a warp. All arithmetic is in double.
// With e = u - f, and p the running sum of e clipped to w, `sums` gets those of DualityGap but for
// e itself: sum(w |Du| - Du p), |e - div p|^2, |e|^2, the energy, and |u|^2. All are of f * scale.
template <class T> struct SolveSignal : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* signals, Index count, const double* scales,
                              const double* weights, double* scratch, double* sums, T* results) {
    const Index n = at.channels(), i = at.shared();
    if (i >= count) return;
    const T* const f = signals + i * n;
    double* const u = scratch + i * kSignalScratch * n;
    const double scale = scales[i], w = weights[i], origin = f[0];
    const ScaledSignal<T> signal{f, origin, scale};
    if (!taut_string(signal, n, w, u)) dynamic_programme(signal, n, w, u);

    double total[kSignalSums] = {}, running = 0, before = 0;
    const double inverse = 1 / scale;
    TV_ROLLED for (Index k = 0; k < n; ++k) {
      const double e = u[k] - signal(k), jump = k + 1 < n ? u[k + 1] - u[k] : 0.0;
      running += e;
      double p = k + 1 < n ? clamped(running, -w, w) : 0.0;
      if (jump != 0) {
        // At a jump p is at its limit. Saying so keeps the sum's rounding out of the gap.
        const double sign = jump > 0 ? 1.0 : -1.0;
        if (sign * running > 0.5 * w) p = running = sign * w;
        total[0] += sign * jump * (w - sign * p);
        total[3] += sign * jump * w;
      }
      total[1] += square(e - (p - before));
      total[2] += e * e;
      total[4] += square(u[k] + origin * scale);
      before = p;
      results[i * n + k] = T(u[k] * inverse + origin);
    }
    total[3] += 0.5 * total[2];
    for (int k = 0; k < kSignalSums; ++k) sums[i * kSignalSums + k] = total[k];
  }
};
