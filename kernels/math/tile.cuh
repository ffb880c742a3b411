// What an operation of several stages sees: one tile of one image, with a halo around it.
//
// The launcher keeps a few fields of that window in fast memory: the cache, or shared memory. An
// operation loads some, and then runs stages over ever smaller margins of the tile. A stage sets
// fields at its own cell, from any cells of other fields. So the image is read and written once.
// `Grid::reach` is the halo.
//
// Beside TilePlace, a launcher's tile has
//   field(k), stride(axis)                 the k-th field, and the offset between its cells
//   load(field, plane, margin)             the image, mirrored at its borders
//   load_or_zero(field, plane, margin)     the image, and 0 outside it. A null plane sets only those.
//   each(margin, stage)                    calls stage(cell)
//   each_own(stage)                        the same on the tile itself, where cells may use the image
// and its cell, which is a pixel or a run of them along x, has
//   cell(field, offset), set(field, x)     fields
//   load(plane), store(plane, x), add(k, x)    the image, and total k
//   present(x)                             0 in the lanes beyond the margin
//   on_inner_face(axis, x)                 0 if the face ahead is a border
//   if_colour(colour, yes, no)             red (0) pixels have an even sum of coordinates
#pragma once
#include "site.cuh"

#define TV_TILE_AXES(axis) TV_UNROLL for (int axis = 3 - S::kAxes; axis < 3; ++axis)
#define TV_TILE_CHANNELS(c) TV_ROLLED for (Index c = 0; c < tile.channels(); ++c)

// Defaults for such an operation. Each has a static `apply(tile, arguments...)`, and in
// `kFields<axes>` how many fields it needs.
struct TileOperation {
  static constexpr int kTotals = 0;
  // Whether it has exactly two axes. It is then also compiled for one channel.
  static constexpr bool kOnlyImages = false;
};

// The cells around a tile, as far as they lie at most `outside` beyond the image.
struct Margin {
  int before[3], after[3], outside = 1 << 20;

  TV_INLINE Margin(int first, int last) : before{first, first, first}, after{last, last, last} {}

  TV_INLINE Margin widened(int axis, int cells) const {
    Margin wider = *this;
    wider.before[axis] += cells, wider.after[axis] += cells;
    return wider;
  }
  TV_INLINE Margin within(int cells_outside) const {
    Margin clipped = *this;
    clipped.outside = cells_outside;
    return clipped;
  }
};

// A box of cells, counted from the tile's corner.
struct CellBox {
  int from[3], to[3];
};

template <class T, int kAxisCount, bool kOneChannel> struct TilePlace {
  static constexpr int kAxes = kAxisCount;
  Index image, channel_count, pixels, size[3], corner[3];
  int extent[3];
  T inverse_step[3];

  // The tile of this number, where whole ones have these sides.
  TV_INLINE TilePlace(const Grid& grid, Index image_index, Index number, const int (&sides)[3])
      : image(image_index), channel_count(grid.channels),
        pixels(grid.size[0] * grid.size[1] * grid.size[2]) {
    TV_UNROLL for (int axis = 2; axis >= 0; --axis) {
      size[axis] = spans(axis) ? grid.size[axis] : 1;
      inverse_step[axis] = T(grid.inverse_spacing[axis]);
      const Index count = spans(axis) ? (size[axis] + sides[axis] - 1) / sides[axis] : 1;
      corner[axis] = number % count * sides[axis], number /= count;
      extent[axis] = spans(axis) ? int(smaller(size[axis] - corner[axis], Index(sides[axis]))) : 1;
    }
  }

  static TV_INLINE Index count(const Grid& grid, const int (&sides)[3]) {
    Index tiles = 1;
    TV_UNROLL for (int axis = 3 - kAxes; axis < 3; ++axis)
      tiles *= (grid.size[axis] + sides[axis] - 1) / sides[axis];
    return tiles;
  }

  static TV_INLINE constexpr bool spans(int axis) { return axis >= 3 - kAxes; }
  TV_INLINE Index channels() const { return kOneChannel ? 1 : channel_count; }
  TV_INLINE T inverse_spacing(int axis) const { return inverse_step[axis]; }
  TV_INLINE T of_image(const double* per_image) const { return T(per_image[image]); }

  // This image's planes in arrays of the shapes that site.cuh names.
  template <class P> TV_INLINE P* values(P* array, Index c) const {
    return array + (image * channels() + c) * pixels;
  }
  template <class P> TV_INLINE P* shared(P* array) const { return array + image * pixels; }
  template <class P> TV_INLINE P* coefficients(P* array, int axis) const {
    return array + (image * kAxes + axis - (3 - kAxes)) * pixels;
  }

  TV_INLINE CellBox box(const Margin& margin) const {
    CellBox found = {{0, 0, 0}, {1, 1, 1}};
    TV_UNROLL for (int axis = 3 - kAxes; axis < 3; ++axis) {
      const Index room_after = size[axis] - corner[axis] - extent[axis];
      found.from[axis] = -int(smaller(Index(margin.before[axis]), corner[axis] + margin.outside));
      found.to[axis] =
          extent[axis] + int(smaller(Index(margin.after[axis]), room_after + margin.outside));
    }
    return found;
  }
};

// Differences on the face between the cell at offset `first` and the next one along `axis`.
template <class S, class C> struct Face {
  typedef typename S::Value V;
  const S& tile;
  const C& at;
  int axis, first;

  template <class T> TV_INLINE V normal(const T* field) const {
    return (at(field, first + tile.stride(axis)) - at(field, first)) * tile.inverse_spacing(axis);
  }

  // The mean, or the min-mod, of the two cells' central differences along `other`.
  template <class T> TV_INLINE V tangent(const T* field, int other, bool minmod) const {
    const int second = first + tile.stride(axis), aside = tile.stride(other);
    const V a = at(field, first + aside) - at(field, first - aside);
    const V b = at(field, second + aside) - at(field, second - aside);
    if (!minmod) return (a + b) * (T(0.25) * tile.inverse_spacing(other));
    const V limited = larger(smaller(a, b), V(0)) + smaller(larger(a, b), V(0));
    return limited * (T(0.5) * tile.inverse_spacing(other));
  }
};

template <class S, class C> TV_INLINE Face<S, C> face_ahead(const S& tile, const C& at, int axis) {
  return {tile, at, axis, 0};
}

template <class S, class C> TV_INLINE Face<S, C> face_behind(const S& tile, const C& at, int axis) {
  return {tile, at, axis, -tile.stride(axis)};
}
