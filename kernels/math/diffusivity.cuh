// The lagged coefficients of smoothed total variation and of Perona-Malik diffusion, each with the
// residual rhs - (shift I + D' c D) u. The totals are the energy, and the sum of the residual^2.
#pragma once
#include "dual.cuh"
#include "linear.cuh"

// Writes the stencil's coefficients and its residual. `image` holds u already if it `is_loaded`.
// penalty(cell, channel) is that part of the energy.
template <class S, class T, class Penalty>
TV_INLINE void write_linearisation(const Stencil<S, T>& stencil, T* image, bool is_loaded,
                                   const T* u, const T* rhs, T shift, T* residual, T* coefficients,
                                   Penalty penalty) {
  S& tile = stencil.tile;
  TV_TILE_CHANNELS(c) {
    if (!is_loaded) tile.load(image, tile.values(u, c), Margin(1, 1));
    tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
      const auto side = at.load(tile.values(rhs, c));
      const auto left = stencil.residual(at, shift, side, image);
      at.store(tile.values(residual, c), left);
      at.add(0, T(0.5) * shift * square(at(image) - side) + penalty(at, c));
      at.add(1, square(left));
      if (c > 0) return;
      TV_TILE_AXES(axis) at.store(tile.coefficients(coefficients, axis), at(stencil.links(axis)));
    });
  }
}

// c = w / sqrt(|Du|^2 + beta)
template <class T> struct LineariseTv : TileOperation {
  static constexpr int kTotals = 2;
  template <int kAxes> static constexpr int kFields = kAxes + 2;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* u, const T* rhs, const double* weight,
                              const double* beta, int isotropic, double shift, T* residual,
                              T* coefficients) {
    typedef typename S::Value V;
    const Stencil<S, T> stencil{tile};
    T *const image = stencil.spare(0), *const variation = stencil.spare(1);
    const T w = tile.of_image(weight), softening = tile.of_image(beta);
    TV_TILE_CHANNELS(c) {
      tile.load(image, tile.values(u, c), Margin(1, 1));
      tile.each(Margin(1, 0), [&](auto& at) TV_INLINE_LAMBDA {
        V squares[3], pooled = softening;
        TV_TILE_AXES(axis) {
          squares[axis] = square(face_ahead(tile, at, axis).normal(image));
          if (c > 0) squares[axis] += at(stencil.links(axis));
          pooled += squares[axis];
        }
        if (c + 1 < tile.channels()) {
          TV_TILE_AXES(axis) at.set(stencil.links(axis), squares[axis]);
          return;
        }
        V lengths = T(0), inverse = T(0);
        TV_TILE_AXES(axis) {
          if (!isotropic || axis == 3 - S::kAxes) {
            const V squared = isotropic ? pooled : squares[axis] + softening;
            inverse = quick_inverse_root(squared), lengths += squared * inverse;
          }
          const T gain = w * square(tile.inverse_spacing(axis));
          at.set(stencil.links(axis), at.on_inner_face(axis, gain * inverse));
        }
        at.set(variation, w * lengths);
      });
    }
    write_linearisation(
        stencil, image, tile.channels() == 1, u, rhs, T(shift), residual, coefficients,
        [&](const auto& at, Index c) TV_INLINE_LAMBDA { return c ? V(0) : at(variation); });
  }
};

// Total: the sum of sqrt(|Du|^2 + beta).
template <class T> struct TotalVariation : Operation {
  static constexpr int kTotals = 1;
  template <class S>
  static TV_INLINE void apply(S& at, const T* u, const double* beta, int isotropic) {
    typedef typename S::Value V;
    V terms[3] = {V(0), V(0), V(0)};
    TV_EACH_AXIS(axis) {
      TV_EACH_CHANNEL(c) terms[axis] += square(jump(at, u, axis, c) * at.inverse_spacing(axis));
    }
    pool_axes(at, isotropic, terms);
    TV_EACH_AXIS(axis) {
      if (!isotropic || axis == 2) at.total[0] += root(terms[axis] + at.of_image(beta));
    }
  }
};

// c = w / (1 + s^2 / K^2), where s^2 is the channels' mean squared slope on the face, in `guide`
// blurred along each axis. `bell` has the blur's weights at distances from 0 to `radius`.
// The model has no energy. The total is that of its linear system.
template <class T> struct LineariseDiffusion : TileOperation {
  static constexpr int kTotals = 2;
  template <int kAxes> static constexpr int kFields = kAxes + 2;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* u, const T* rhs, const double* weight,
                              const double* contrast, const T* guide, const T* bell, int radius,
                              T* residual, T* coefficients) {
    typedef typename S::Value V;
    const Stencil<S, T> stencil{tile};
    const T edge = square(tile.of_image(contrast)) * T(tile.channels()), w = tile.of_image(weight);
    TV_TILE_CHANNELS(c) {
      const T* const smooth = blurred(tile, tile.values(guide, c), bell, radius, stencil.spare(0),
                                      stencil.spare(1));
      tile.each(Margin(1, 0), [&](auto& at) TV_INLINE_LAMBDA {
        TV_TILE_AXES(axis) {
          const auto face = face_ahead(tile, at, axis);
          V steepness = square(face.normal(smooth));
          TV_TILE_AXES(other) {
            if (other != axis) steepness += square(face.tangent(smooth, other, false));
          }
          if (c > 0) steepness += at(stencil.links(axis));
          const T gain = w * square(tile.inverse_spacing(axis));
          at.set(stencil.links(axis),
                 c + 1 < tile.channels() ? steepness
                                         : at.on_inner_face(axis, gain * (edge / (edge + steepness))));
        }
      });
    }
    T* const image = stencil.spare(0);
    const auto bending = [&](const auto& at, Index) TV_INLINE_LAMBDA {
      V sum = T(0);
      TV_TILE_AXES(axis)
        sum += at(stencil.links(axis)) * square(at(image, tile.stride(axis)) - at(image));
      return T(0.5) * sum;
    };
    write_linearisation(stencil, image, false, u, rhs, T(1), residual, coefficients, bending);
  }

 private:
  // Returns the one of the two fields that holds the result.
  template <class S>
  static TV_INLINE const T* blurred(S& tile, const T* plane, const T* bell, int radius, T* from,
                                    T* to) {
    Margin margin(2 + radius, 1 + radius);
    tile.load(from, plane, margin);
    TV_TILE_AXES(axis) {
      if (radius == 0) break;
      margin = margin.widened(axis, -radius);
      tile.each(margin, [&](auto& at) TV_INLINE_LAMBDA {
        auto sum = bell[0] * at(from);
        TV_ROLLED for (int k = 1; k <= radius; ++k)
          sum += bell[k] * (at(from, -k * tile.stride(axis)) + at(from, k * tile.stride(axis)));
        at.set(to, sum);
      });
      T* const newest = to;
      to = from, from = newest;
    }
    return from;
  }
};
