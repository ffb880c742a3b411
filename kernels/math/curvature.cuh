// The mean-curvature model on a 2-D grid: E = w sum(kappa^2) + |u - f|^2 / 2.
//
// On a face, n and t are the normal and tangential slopes and W = sqrt(n^2 + t^2 + beta), with the
// squares summed over channels. kappa = div(n / W), phi = 2 kappa, and the equation is
// u + w div V = f. docs/models.md gives V, g and the stabilising coefficient C for both stencils.
// The image is mirrored at its borders, which leaves no flux through them.
#pragma once
#include "tile.cuh"

constexpr int kCurvatureFields = 10;

// The stages on one tile. Only what all channels share is kept from one channel to the next.
template <class S, class T, bool kMinmod> struct CurvatureStages {
  typedef typename S::Value V;
  S& tile;
  T weight, beta, gamma;

  TV_INLINE T* image() const { return tile.field(0); }
  TV_INLINE T* kappa() const { return tile.field(1); }
  // On the face ahead: 1 / W, the largest rate of change of n / W with n, g, and g t.
  TV_INLINE T* inverse(int axis) const { return tile.field(1 + axis); }
  TV_INLINE T* stiffness(int axis) const { return tile.field(3 + axis); }
  TV_INLINE T* coupling(int axis) const { return tile.field(5 + axis); }
  TV_INLINE T* cross(int axis) const { return tile.field(7 + axis); }

  TV_INLINE void run(const T* u, const T* rhs, T* residual, T* coefficients) const {
    const bool has_several = tile.channels() > 1;
    const auto load = [&](Index c) TV_INLINE_LAMBDA {
      tile.load(image(), tile.values(u, c), Margin(3, 2));
    };
    TV_TILE_CHANNELS(c) load(c), add_to_surface(c);
    TV_TILE_CHANNELS(c) {
      if (has_several) load(c);
      set_curvature(), add_to_coupling(c);
    }
    TV_TILE_CHANNELS(c) {
      if (has_several) load(c), set_curvature();
      if (has_several && !kMinmod)
        tile.each(Margin(1, 1), [&](auto& at) TV_INLINE_LAMBDA {
          TV_TILE_AXES(axis) set_cross(at, axis, at(coupling(axis)));
        });
      tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
        write_residual(at, at.load(tile.values(rhs, c)), tile.values(residual, c));
      });
      tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
        TV_TILE_AXES(axis) add_to_coefficient(at, axis, c, tile.coefficients(coefficients, axis));
      });
    }
  }

 private:
  // Until the last channel, the two fields hold the sums of n^2, and of t^2 with beta.
  TV_INLINE void add_to_surface(Index c) const {
    tile.each(Margin(2, 1), [&](auto& at) TV_INLINE_LAMBDA {
      TV_TILE_AXES(axis) {
        const auto face = face_ahead(tile, at, axis);
        V normal = square(face.normal(image()));
        V rest = square(face.tangent(image(), 3 - axis, kMinmod));
        if (c > 0) normal += at(inverse(axis));
        rest += c > 0 ? at(stiffness(axis)) : V(beta);
        if (c + 1 < tile.channels()) {
          at.set(inverse(axis), normal), at.set(stiffness(axis), rest);
          continue;
        }
        const V over_w = quick_inverse_root(normal + rest);
        at.set(inverse(axis), over_w);
        if (kMinmod) continue;
        const V rate = tile.channels() == 1 ? rest * over_w * over_w * over_w : over_w;
        at.set(stiffness(axis), at.on_inner_face(axis, rate));
      }
    });
  }

  TV_INLINE void set_curvature() const {
    tile.each(Margin(1, 1), [&](auto& at) TV_INLINE_LAMBDA {
      V divergence = T(0);
      TV_TILE_AXES(axis) {
        const auto ahead = face_ahead(tile, at, axis), behind = face_behind(tile, at, axis);
        divergence += (ahead.normal(image()) * at(inverse(axis)) -
                       behind.normal(image()) * at(inverse(axis), behind.first)) *
                      tile.inverse_spacing(axis);
      }
      at.set(kappa(), divergence);
    });
  }

  // Until the last channel, the field holds the sum of the slopes of u times those of kappa.
  TV_INLINE void add_to_coupling(Index c) const {
    tile.each(Margin(1, kMinmod ? 0 : 1), [&](auto& at) TV_INLINE_LAMBDA {
      TV_TILE_AXES(axis) {
        const auto face = face_ahead(tile, at, axis);
        V sum = face.normal(kappa()) * face.normal(image());
        if (kMinmod)
          sum += face.tangent(kappa(), 3 - axis, true) * face.tangent(image(), 3 - axis, true);
        if (c > 0) sum += at(coupling(axis));
        const V over_w = at(inverse(axis));
        if (c + 1 == tile.channels()) sum = T(2) * sum * over_w * square(over_w);
        if (tile.channels() == 1 && !kMinmod) set_cross(at, axis, sum);
        at.set(coupling(axis), sum);
      }
    });
  }

  template <class C> TV_INLINE void set_cross(C& at, int axis, V g) const {
    at.set(cross(axis), g * face_ahead(tile, at, axis).tangent(image(), 3 - axis, false));
  }

  // V without its cross term.
  template <class C> TV_INLINE V flux(const Face<S, C>& face) const {
    return T(2) * face.normal(kappa()) * face.at(inverse(face.axis), face.first) -
           face.at(coupling(face.axis), face.first) * face.normal(image());
  }

  template <class C> TV_INLINE void write_residual(C& at, V side, T* out) const {
    V divergence = T(0);
    TV_TILE_AXES(axis) {
      V net = flux(face_ahead(tile, at, axis)) - flux(face_behind(tile, at, axis));
      if (!kMinmod) {
        // Four faces adjoin each of this cell's two. The cell's own pair enters both, and cancels.
        const T* const terms = cross(3 - axis);
        const int step = tile.stride(axis), aside = tile.stride(3 - axis);
        net = net - T(0.25) * ((at(terms, step) + at(terms, step - aside)) -
                               (at(terms, -step) + at(terms, -step - aside)));
      }
      divergence += net * tile.inverse_spacing(axis);
    }
    const V misfit = side - at(image()), left = misfit - weight * divergence;
    at.store(out, left);
    at.add(0, T(0.5) * square(misfit) + weight * square(at(kappa())));
    at.add(1, square(left));
  }

  // S: the sum of the stiffness on a cell's four faces, over h^2.
  template <class C> TV_INLINE V around(const C& at, int cell) const {
    V sum = T(0);
    TV_TILE_AXES(axis) {
      sum += (at(stiffness(axis), cell) + at(stiffness(axis), cell - tile.stride(axis))) *
             square(tile.inverse_spacing(axis));
    }
    return sum;
  }

  // C / h^2. Until the last channel, `out` holds the sum of the squared slopes of kappa.
  template <class C> TV_INLINE void add_to_coefficient(C& at, int axis, Index c, T* out) const {
    const T over_h2 = square(tile.inverse_spacing(axis));
    const V over_w = at(inverse(axis));
    V coefficient;
    if (kMinmod) {
      coefficient = larger(gamma * over_h2 * over_w + weight * at(coupling(axis)), V(0));
    } else {
      const auto face = face_ahead(tile, at, axis);
      V bend = square(face.normal(kappa())) + square(face.tangent(kappa(), 3 - axis, false));
      if (c > 0) bend += at.load(out);
      if (c + 1 < tile.channels()) return at.store(out, bend);
      const V cells = around(at, 0) + around(at, tile.stride(axis));
      const V slope = bend * quick_inverse_root(bend + T(1e-36));
      coefficient = gamma * at(stiffness(axis)) * cells + 2 * weight * slope * square(over_w);
    }
    at.store(out, at.on_inner_face(axis, coefficient * over_h2));
  }
};

// residual = rhs - u - w div V, and the coefficients. Totals: E, and the sum of the residual^2.
template <class T> struct LineariseCentral : TileOperation {
  static constexpr int kTotals = 2;
  static constexpr bool kOnlyImages = true;
  template <int> static constexpr int kFields = kCurvatureFields;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* u, const T* rhs, const double* weight,
                              const double* beta, const double* gamma, T* residual,
                              T* coefficients) {
    const CurvatureStages<S, T, false> stages{tile, tile.of_image(weight), tile.of_image(beta),
                                              tile.of_image(gamma)};
    stages.run(u, rhs, residual, coefficients);
  }
};

// The same for the min-mod stencil.
template <class T> struct LineariseMinmod : TileOperation {
  static constexpr int kTotals = 2;
  static constexpr bool kOnlyImages = true;
  template <int> static constexpr int kFields = kCurvatureFields;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* u, const T* rhs, const double* weight,
                              const double* beta, const double* gamma, T* residual,
                              T* coefficients) {
    const CurvatureStages<S, T, true> stages{tile, tile.of_image(weight), tile.of_image(beta),
                                             tile.of_image(gamma)};
    stages.run(u, rhs, residual, coefficients);
  }
};
