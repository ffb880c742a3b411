// One split Bregman step for a whole batch, in one launch.
//
// A block owns a tile. The three sweeps and the new t reach 3 pixels back and 4 ahead, so it loads
// that halo into shared memory and repeats its neighbours' arithmetic there. It reads one set of
// buffers and writes another, so no block sees what another writes. In 3-D it marches along z with
// rings of planes, each stage one plane behind the last, because a cubic halo would swamp a tile.
#include "math/bregman.cuh"

constexpr int kBefore = 3, kAfter = 4;

template <class T, int kAxes, int kHeight, int kWidth> struct Tile {
  static constexpr int kRows = kAxes > 1 ? kHeight + kBefore + kAfter : 1;
  static constexpr int kColumns = kWidth + kBefore + kAfter;
  static constexpr int kPlanesOfE = kAxes == 3 ? 5 : 1, kPlanesOfRightSide = kAxes == 3 ? 4 : 1;
  T e[kPlanesOfE][kRows][kColumns];
  T right_side[kPlanesOfRightSide][kRows][kColumns];
  T flux[kAxes][kRows][kColumns];  // along z it is the last plane's
};

// `length` holds t^2 summed over the channels, and is only used when there are several.
template <class T, int kAxes, bool kIsotropic, int kDepth, int kHeight, int kWidth>
__global__ void __launch_bounds__(256, 2)
    bregman_step(Grid grid, const double* plans, const double* weight, int step_index,
                 const T* __restrict__ f, const T* __restrict__ e_in, const T* __restrict__ t_in,
                 const T* __restrict__ length_in, T* __restrict__ e_out, T* __restrict__ t_out,
                 T* __restrict__ length_out) {
  typedef Tile<T, kAxes, kHeight, kWidth> Shared;
  typedef BregmanStep<T> Step;
  __shared__ Shared tile;
  constexpr int kFirst = 3 - kAxes, kLag = kAxes == 3;

  const Index size[3] = {grid.size[0], grid.size[1], grid.size[2]};
  const unsigned across = unsigned((size[2] + kWidth - 1) / kWidth);
  const unsigned down = unsigned((size[1] + kHeight - 1) / kHeight);
  const unsigned deep = unsigned((size[0] + kDepth - 1) / kDepth);
  const Index image = blockIdx.x / across / down / deep;
  const BregmanPlan plan = reinterpret_cast<const BregmanPlan*>(plans)[image];
  if (step_index >= plan.steps) return;  // this image has finished

  const Step step(plan, step_index, weight[image]);
  const Index origin[3] = {Index(blockIdx.x / across / down % deep) * kDepth,
                           Index(blockIdx.x / across % down) * kHeight,
                           Index(blockIdx.x % across) * kWidth};
  const Index stride[3] = {size[1] * size[2], size[2], 1}, pixels = size[0] * stride[0];
  const Index channels = grid.channels;
  const Index corner = origin[0] * stride[0] + origin[1] * stride[1] + origin[2];
  const int core[3] = {kDepth, kHeight, kWidth};
  // The image's extent in the tile's coordinates, cut off beyond the halo.
  int low[3], high[3];
  T scale[3];
  TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
    low[axis] = -int(smaller(origin[axis], Index(kBefore + 1)));
    high[axis] = int(smaller(size[axis] - origin[axis], Index(core[axis] + kAfter + 1)));
    scale[axis] = T(grid.inverse_spacing[axis]);
  }
  const int parity = int((origin[0] + origin[1] + origin[2]) & 1);

  // Calls body(y, x) on plane z of the tile, widened by the margins. A colour of -1 means both.
  const auto each = [&](int z, int before, int after, int colour, auto body) {
    if (z < larger(-before, low[0]) || z >= smaller(kDepth + after, high[0])) return;
    const int left = larger(-before, low[2]), right = smaller(kWidth + after, high[2]);
    const int bottom = smaller(kHeight + after, high[1]), skip = colour < 0 ? 1 : 2;
    for (int y = larger(-before, low[1]) + int(threadIdx.y); y < bottom; y += blockDim.y) {
      const int first = left + (colour < 0 ? 0 : (parity + z + y + left + colour) & 1);
      for (int x = first + skip * int(threadIdx.x); x < right; x += skip * blockDim.x) body(y, x);
    }
  };
  const auto cell = [](auto& plane, int y, int x) -> T& {
    return plane[kAxes > 1 ? y + kBefore : 0][x + kBefore];
  };
  const auto e = [&](int z, int y, int x) -> T& {
    return cell(tile.e[(z + 20) % Shared::kPlanesOfE], y, x);
  };
  const auto right_side = [&](int z, int y, int x) -> T& {
    return cell(tile.right_side[(z + 20) % Shared::kPlanesOfRightSide], y, x);
  };
  const auto flux = [&](int axis, int y, int x) -> T& {
    return cell(tile.flux[axis - kFirst], y, x);
  };

  for (Index c = 0; c < channels; ++c) {
    const auto pixel = [&](int z, int y, int x) {
      return corner + z * stride[0] + y * stride[1] + x;
    };
    const Index of_value = (image * channels + c) * pixels;
    const auto of_face = [&](int axis) {
      return ((image * kAxes + axis - kFirst) * channels + c) * pixels;
    };
    const auto of_length = [&](int axis) { return (image * kAxes + axis - kFirst) * pixels; };

    // Calls body(axis, shares, t, rho Df). This runs twice per pixel: its loads are then in cache,
    // and repeating a square root is cheaper than the shared memory that would keep its results.
    const auto split = [&](int z, int y, int x, auto body) {
      const Index i = pixel(z, y, x);
      const int at[3] = {z, y, x};
      T t[3], length[3], pooled = 0;
      TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) {
        t[axis] = t_in[of_face(axis) + i];
        pooled += length[axis] = channels > 1 ? length_in[of_length(axis) + i] : square(t[axis]);
      }
      const T here = f[of_value + i];
      const auto together = step.shares(step.kept(pooled));
      TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) {
        const T next = at[axis] + 1 < high[axis] ? f[of_value + i + stride[axis]] : here;
        body(axis, kIsotropic ? together : step.shares(step.kept(length[axis])), t[axis],
             (next - here) * (step.rho * scale[axis]));
      }
    };

    const auto relax = [&](int z, int before, int colour) {
      each(z, before, before + 1, colour, [&](int y, int x) {
        const int at[3] = {z, y, x};
        T around = 0, degree = 0;
        TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) {
          TV_UNROLL for (int side = -1; side <= 1; side += 2) {
            if (at[axis] + side < low[axis] || at[axis] + side >= high[axis]) continue;
            const T link = square(scale[axis]);
            around +=
                link * e(z + side * (axis == 0), y + side * (axis == 1), x + side * (axis == 2));
            degree += link;
          }
        }
        const T inverse = step.inverse_diagonal(degree);
        e(z, y, x) = Step::relax(right_side(z, y, x) * inverse, step.rho * around, inverse);
      });
      __syncthreads();
    };

    const int first_plane = larger(-kBefore, low[0]);
    for (int z = first_plane; z < smaller(kDepth, high[0]) + kAfter * kLag; ++z) {
      each(z, kBefore, kAfter, -1,
           [&](int y, int x) { e(z, y, x) = e_in[of_value + pixel(z, y, x)]; });
      each(z, kBefore, kBefore, -1, [&](int y, int x) {
        split(z, y, x, [&](int axis, auto shares, T t, T pull) {
          const T flow = Step::flux(shares, t, pull);
          if (axis == 0)
            right_side(z, y, x) = (flow - (z > first_plane ? flux(0, y, x) : 0)) * scale[0];
          flux(axis, y, x) = flow;
        });
      });
      __syncthreads();

      each(z, 2, 3, -1, [&](int y, int x) {
        T sum = kAxes == 3 ? right_side(z, y, x) : 0;
        if constexpr (kAxes > 1)
          sum += (flux(1, y, x) - (y > low[1] ? flux(1, y - 1, x) : 0)) * scale[1];
        right_side(z, y, x) =
            sum + (flux(2, y, x) - (x > low[2] ? flux(2, y, x - 1) : 0)) * scale[2];
      });
      __syncthreads();

      relax(z - kLag, 2, 0);
      relax(z - 2 * kLag, 1, 1);
      relax(z - 3 * kLag, 0, 0);

      const int done = z - kAfter * kLag;
      each(done, 0, 0, -1, [&](int y, int x) {
        const Index i = pixel(done, y, x);
        const int at[3] = {done, y, x};
        const T here = e_out[of_value + i] = e(done, y, x);
        split(done, y, x, [&](int axis, auto shares, T t, T pull) {
          const bool inner = at[axis] + 1 < high[axis];
          const T next = inner ? e(done + (axis == 0), y + (axis == 1), x + (axis == 2)) : here;
          const T updated = Step::pulled(Step::pulled(shares.carry * t, pull),
                                         (next - here) * (step.rho * scale[axis]));
          t_out[of_face(axis) + i] = updated;
          if (channels == 1) return;
          T& length = length_out[of_length(axis) + i];  // the same thread adds every channel
          length = (c ? length : 0) + square(updated);
        });
      });
      __syncthreads();
    }
  }
}
