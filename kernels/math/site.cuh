// What a per-pixel operation sees: one pixel of one image, or a run of them along x.
#pragma once
#include "scalar.cuh"

// Axes are (z, y, x). An image of fewer dimensions has size 1 before `first_axis`.
struct Grid {
  Index images, channels, first_axis;
  Index size[3];
  Index begin[3], end[3];  // the box of pixels to visit
  Index reach;             // how far the operation reads: along x, or around a tile
  double inverse_spacing[3];
};

#define TV_EACH_AXIS(axis) \
  TV_UNROLL for (int axis = 0; axis < 3; ++axis) if (at.spans(axis))
#define TV_EACH_CHANNEL(c) TV_ROLLED for (Index c = 0; c < at.channels(); ++c)

constexpr int kMaxTotals = 5;

// The place in an axis of this size that a position beyond its borders mirrors.
TV_INLINE Index reflected(Index position, Index size) {
  while (position < 0 || position >= size)
    position = position < 0 ? -1 - position : 2 * size - 1 - position;
  return position;
}

// Defaults for an operation. Each one is a struct with a static `apply(site, arguments...)`.
struct Operation {
  static constexpr int kTotals = 0;        // per-image results, collected in `at.total`
  static constexpr bool kMaxima = false;   // whether totals are maxima rather than sums
  static constexpr bool kVectorise = true; // false for operations that gather
  static constexpr bool kFlat = false;     // whether it sees each image as one line of one channel
  static constexpr bool kHot = false;      // whether the cpu has a loop for each number of axes
};

// Arrays are contiguous, in one of four shapes:
//   values (image, channel, *space)    faces (image, axis, channel, *space)
//   shared (image, *space)             coefficients (image, axis, *space)
// Entry x of `faces` and `coefficients` lies between pixels x and x + 1, and is 0 at the far
// border.
template <class T, class V, bool kOneChannel = false> struct Site {
  typedef V Value;
  static constexpr bool kInterior = Lanes<V>::kCount > 1;  // packs never touch an x border

  Index image, pixel, pixels, channel_count;
  Index position[3], size[3], stride[3];
  T inverse_step[3];
  int first_axis;
  V total[kMaxTotals];

  TV_INLINE Site(const Grid& grid, Index image_index, Index z, Index y, Index x)
      : image(image_index), channel_count(grid.channels), first_axis(int(grid.first_axis)) {
    TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
      size[axis] = grid.size[axis];
      inverse_step[axis] = T(grid.inverse_spacing[axis]);
    }
    stride[2] = 1, stride[1] = size[2], stride[0] = size[1] * size[2];
    pixels = size[0] * stride[0];
    position[0] = z, position[1] = y, position[2] = x;
    pixel = z * stride[0] + y * stride[1] + x;
  }

  TV_INLINE void advance() { pixel += Lanes<V>::kCount, position[2] += Lanes<V>::kCount; }

  TV_INLINE Index channels() const { return kOneChannel ? 1 : channel_count; }
  TV_INLINE bool spans(int axis) const { return axis == 2 || axis >= first_axis; }
  TV_INLINE V inverse_spacing(int axis) const { return inverse_step[axis]; }
  // What turns a jump into a slope. A layout that does not replicate its border returns 0 there.
  TV_INLINE V difference_scale(int axis) const { return inverse_step[axis]; }
  TV_INLINE V of_image(const double* per_image) const { return T(per_image[image]); }
  TV_INLINE const T* row(const T* table, int columns) const { return table + image * columns; }

  // Offsets to the neighbours. They are 0 at a border, which replicates the border pixel.
  TV_INLINE Index ahead(int axis) const {
    return kInterior && axis == 2 ? 1 : position[axis] + 1 < size[axis] ? stride[axis] : 0;
  }
  TV_INLINE Index behind(int axis) const {
    return kInterior && axis == 2 ? -1 : position[axis] > 0 ? -stride[axis] : 0;
  }

  // Offset to the pixel `distance` away, with the image reflected about its borders.
  TV_INLINE Index mirrored(int axis, Index distance) const {
    if (kInterior && axis == 2) return distance;
    return (reflected(position[axis] + distance, size[axis]) - position[axis]) * stride[axis];
  }

  // The same on a periodic grid, for a distance of at most 2.
  TV_INLINE Index wrapped(int axis, Index distance) const {
    if (kInterior && axis == 2) return distance;
    if (size[axis] == 1) return 0;
    const Index to = position[axis] + distance;
    return (distance + (to < 0 ? size[axis] : to >= size[axis] ? -size[axis] : 0)) * stride[axis];
  }

  // Where this pixel lies in an array of each shape.
  TV_INLINE Index value(Index c) const { return (image * channels() + c) * pixels + pixel; }
  TV_INLINE Index face(int axis, Index c) const {
    return (axis_plane(axis) * channels() + c) * pixels + pixel;
  }
  TV_INLINE Index shared() const { return image * pixels + pixel; }
  TV_INLINE Index coefficient_at(int axis) const { return axis_plane(axis) * pixels + pixel; }
  TV_INLINE Index axis_plane(int axis) const {
    return image * (3 - first_axis) + axis - first_axis;
  }

  TV_INLINE V load(const T* array, Index where) const { return Lanes<V>::load(array + where); }
  TV_INLINE void store(T* array, Index where, V x) const { Lanes<V>::store(array + where, x); }
};

// The forward difference of channel c, not yet divided by the spacing.
template <class S, class T>
TV_INLINE typename S::Value jump(const S& at, const T* u, int axis, Index c) {
  return at.load(u, at.value(c) + at.ahead(axis)) - at.load(u, at.value(c));
}

// The entry of `faces` or `coefficients` before the one at `where`: 0 at the near border.
template <class S, class T>
TV_INLINE typename S::Value load_behind(const S& at, const T* faces, Index where, int axis) {
  return at.behind(axis) ? at.load(faces, where + at.behind(axis)) : typename S::Value(0);
}
