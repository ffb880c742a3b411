// The coarse-grid correction that follows the sweeps of a split Bregman step.
//
// The last red sweep leaves a residual only on black pixels, and its sum over a cell of 4 pixels a
// side is about rho degree times the sum of that sweep's own increments. With r that sum over the
// cell's pixels, x approximates the solution of (I + rho Dc'Dc) x = r on the grid of cells. It is
// interpolated linearly, and added to e before t is updated.
#pragma once
#include "bregman.cuh"

constexpr int kCoarsening = 4;

TV_INLINE Index coarse_size(Index fine) { return (fine + kCoarsening - 1) >> 2; }
static_assert(kCoarsening == 1 << 2);

// Three damped Jacobi steps from 0, as a polynomial in the matrix A:
//     y = third A s - second s;   x = A y + first s       s is a cell's sum of increments
// The constants come from a search for the fewest steps on nine simulated images, at weights from
// 0.3 to 10 times the noise. Over-relaxed splitting diverges in flat regions if the correction is
// too large, and with a stiffening of 1.1 it does so beyond a rho of 50.
template <class T> struct CoarseSolver {
  static constexpr double kGain = 0.765, kStiffening = 1.5;
  T coefficient[3], first, second, third;

  TV_INLINE CoarseSolver(const Grid& grid, T rho) {
    const T degree = rho * most_degree<T>(grid);
    T pixels = 1, largest = 0;
    TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
      const T fine_coefficient = rho * square(T(grid.inverse_spacing[axis])),
              size = T(grid.size[axis]);
      pixels *= smaller(size, T(kCoarsening));
      coefficient[axis] =
          size > kCoarsening ? T(kStiffening / (kCoarsening * kCoarsening)) * fine_coefficient : 0;
      largest += 4 * coefficient[axis];
    }
    // Each step removes the error at one eigenvalue. These are close to Chebyshev's.
    const T a = 1 / (1 + T(0.092) * largest), b = 1 / (1 + T(0.5) * largest);
    const T c = 1 / (1 + T(0.874) * largest), scale = T(kGain) * degree / pixels;
    first = scale * (a + b + c), second = scale * (a * b + b * c + a * c), third = scale * a * b * c;
  }

  // One axis's part of A, from a cell and its neighbours. Borders repeat.
  template <class V> TV_INLINE V coupling(int axis, V before, V here, V after) const {
    return coefficient[axis] * ((here - before) + (here - after));
  }
};

// The two cells between whose centres a pixel lies along one axis, and the second one's share.
template <class T> struct Between {
  int before, after;
  T share;

  TV_INLINE Between(unsigned pixel, int cells) {
    const int next = int((pixel + kCoarsening / 2) / kCoarsening);
    before = larger(next - 1, 0), after = smaller(next, cells - 1);
    share = (T((pixel + kCoarsening / 2) % kCoarsening) + T(0.5)) / kCoarsening;
  }
};

template <class T, class V> TV_INLINE V mixed(V first, V second, T share) {
  return first + share * (second - first);
}

// The pixels of a cell along x, from the values at its centre and at its neighbours'.
template <class V> TV_INLINE void interpolate_across(V left, V here, V right, V (&pixels)[4]) {
  const V to_left = left - here, to_right = right - here;
  pixels[0] = here + V(0.375f) * to_left, pixels[1] = here + V(0.125f) * to_left;
  pixels[2] = here + V(0.125f) * to_right, pixels[3] = here + V(0.375f) * to_right;
}

// x from the sums s, for the images that correct at this step. The grid is that of the cells, with
// the spacing of the pixels, of which there are (depth, height, width).
template <class T> struct SolveCoarse : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, int step, const T* plans, Index depth, Index height,
                              Index width, const T* sums, T* x) {
    const auto plan = plan_of(at, plans);
    if (!plan.corrects_at(step)) return;
    Grid fine;
    fine.size[0] = depth, fine.size[1] = height, fine.size[2] = width;
    TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
      fine.inverse_spacing[axis] = at.inverse_spacing(axis);
    }
    const CoarseSolver<T> solver(fine, plan.rho_at(step));
    TV_EACH_CHANNEL(c) {
      const T* const here = sums + at.value(c);
      // y at this cell, or at the next one along an axis. One launch can wait for no other cell.
      const auto y = [&](int along, Index offset) {
        const T* const s = here + offset;
        T product = *s;
        TV_EACH_AXIS(axis) {
          const Index place = at.position[axis] + (axis == along ? (offset > 0) - (offset < 0) : 0);
          const T before = place > 0 ? s[-at.stride[axis]] : *s;
          const T after = place + 1 < at.size[axis] ? s[at.stride[axis]] : *s;
          product += solver.coupling(axis, before, *s, after);
        }
        return solver.third * product - solver.second * *s;
      };
      const T middle = y(0, 0);
      T product = middle;
      TV_EACH_AXIS(axis) {
        product += solver.coupling(axis, y(axis, at.behind(axis)), middle, y(axis, at.ahead(axis)));
      }
      x[at.value(c)] = product + solver.first * *here;
    }
  }
};

// Adds the interpolated x to e. A negative `step` stands for each image's last.
template <class T> struct AddCorrection : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, int step, const T* plans, const T* x, T* e) {
    const auto plan = plan_of(at, plans);
    if (step < 0) step = int(plan.steps) - 1;
    if (!plan.corrects_at(step)) return;
    const int cells[3] = {int(coarse_size(at.size[0])), int(coarse_size(at.size[1])),
                          int(coarse_size(at.size[2]))};
    const Between<T> z(at.position[0], cells[0]), y(at.position[1], cells[1]);
    const Between<T> across(at.position[2], cells[2]);
    TV_EACH_CHANNEL(c) {
      const T* const own = x + (at.image * at.channels() + c) * cells[0] * cells[1] * cells[2];
      const auto in_row = [&](int plane, int row) {
        const unsigned start = (plane * cells[1] + row) * cells[2];
        return mixed(own[start + across.before], own[start + across.after], across.share);
      };
      const auto in_plane = [&](int plane) {
        return mixed(in_row(plane, y.before), in_row(plane, y.after), y.share);
      };
      e[at.value(c)] +=
          at.spans(0) ? mixed(in_plane(z.before), in_plane(z.after), z.share) : in_plane(0);
    }
  }
};
