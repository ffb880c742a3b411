// The launcher for the operations of math/tile.cuh. A block keeps a tile's fields in shared memory.
//
// Each stage starts with a barrier, and so does the first load after a stage. An image's blocks take
// its tiles in turn, so the host need not know how many there are.
#pragma once
#include "cuda/launch.cu"
#include "math/tile.cuh"

constexpr int kTileBytes = 40 << 10;

template <class T> struct TileMemory {
  T values[kTileBytes / sizeof(T)];
};

template <class T> struct ThreadCell {
  // In a field, and in a plane of the image.
  int place;
  Index pixel, position[3], size[3];
  T total[kMaxTotals];

  TV_INLINE T operator()(const T* field, int offset = 0) const { return field[place + offset]; }
  TV_INLINE void set(T* field, T x) const { field[place] = x; }
  TV_INLINE T load(const T* plane) const { return plane[pixel]; }
  TV_INLINE void store(T* plane, T x) const { plane[pixel] = x; }
  TV_INLINE void add(int k, T x) { total[k] += x; }
  TV_INLINE T present(T x) const { return x; }
  TV_INLINE T on_inner_face(int axis, T x) const {
    return position[axis] >= 0 && position[axis] + 1 < size[axis] ? x : T(0);
  }
  TV_INLINE T if_colour(int colour, T yes, T no) const {
    return ((position[0] + position[1] + position[2]) & 1) == colour ? yes : no;
  }
};

// The side of the largest square or cube of so many cells.
TV_INLINE constexpr int side_of(int cells, int axes) {
  int side = 1;
  while (axes > 1 && (side + 1) * (side + 1) * (axes == 3 ? side + 1 : 1) <= cells) ++side;
  return side;
}

template <class T, int kAxes, bool kOneChannel, int kFields>
class BlockTile : public TilePlace<T, kAxes, kOneChannel> {
  typedef TilePlace<T, kAxes, kOneChannel> Place;
  static constexpr int kCells = kTileBytes / sizeof(T) / kFields;
  static constexpr int kHeight = side_of(kCells, kAxes), kDepth = kAxes == 3 ? kHeight : 1;
  static constexpr int kWidth = kCells / (kDepth * kHeight);

 public:
  typedef T Value;
  T total[kMaxTotals] = {};

  struct Sides {
    int of_tile[3];
    TV_INLINE explicit Sides(int halo)
        : of_tile{kDepth - 2 * halo, kHeight - 2 * halo, kWidth - 2 * halo} {}
  };

  TV_INLINE BlockTile(const Grid& grid, Index image, Index number, TileMemory<T>& memory)
      : Place(grid, image, number, Sides(int(grid.reach)).of_tile), memory_(memory.values),
        halo_(int(grid.reach)) {}

  TV_INLINE T* field(int k) const { return memory_ + k * kCells; }
  static TV_INLINE constexpr int stride(int axis) {
    return axis == 2 ? 1 : axis == 1 ? kWidth : kWidth * kHeight;
  }

  TV_INLINE void load(T* field, const T* plane, const Margin& margin) {
    start_loading();
    visit(margin, [&](ThreadCell<T>& at) {
      Index pixel = 0;
      TV_UNROLL for (int axis = 3 - kAxes; axis < 3; ++axis)
        pixel = pixel * at.size[axis] + reflected(at.position[axis], at.size[axis]);
      at.set(field, plane[pixel]);
    });
  }

  TV_INLINE void load_or_zero(T* field, const T* plane, const Margin& margin) {
    start_loading();
    visit(margin, [&](ThreadCell<T>& at) {
      bool is_inside = plane != nullptr;
      TV_UNROLL for (int axis = 3 - kAxes; axis < 3; ++axis)
        is_inside &= at.position[axis] >= 0 && at.position[axis] < at.size[axis];
      at.set(field, is_inside ? at.load(plane) : T(0));
    });
  }

  template <class Stage> TV_INLINE void each(const Margin& margin, Stage stage) {
    __syncthreads();
    is_loading_ = false;
    visit(margin, stage);
  }
  template <class Stage> TV_INLINE void each_own(Stage stage) { each(Margin(0, 0), stage); }

 private:
  TV_INLINE void start_loading() {
    if (!is_loading_) __syncthreads();
    is_loading_ = true;
  }

  // Consecutive threads take consecutive cells of the window, so their accesses coalesce.
  template <class Stage> TV_INLINE void visit(const Margin& margin, Stage stage) {
    const CellBox box = this->box(margin);
    int first = 0, last = 0;
    TV_UNROLL for (int axis = 3 - kAxes; axis < 3; ++axis) {
      first += (box.from[axis] + halo_) * stride(axis);
      last += (box.to[axis] - 1 + halo_) * stride(axis);
    }
    ThreadCell<T> at;
    TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) at.total[k] = total[k];
    TV_ROLLED for (at.place = first + threadIdx.x; at.place <= last; at.place += blockDim.x) {
      const unsigned row = unsigned(at.place) / kWidth;
      const unsigned cell[3] = {row / kHeight, kAxes == 3 ? row % kHeight : row,
                                at.place - row * kWidth};
      bool is_in_box = true;
      at.pixel = 0;
      TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
        const int own = Place::spans(axis) ? int(cell[axis]) - halo_ : 0;
        is_in_box &= own >= box.from[axis] && own < box.to[axis];
        at.size[axis] = this->size[axis], at.position[axis] = this->corner[axis] + own;
        at.pixel = at.pixel * at.size[axis] + at.position[axis];
      }
      if (is_in_box) stage(at);
    }
    TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) total[k] = at.total[k];
  }

  T* const memory_;
  const int halo_;
  bool is_loading_ = false;
};

// One block's share of an image, and its `totals`.
template <class T, class Op, int kAxes, bool kOneChannel, class... Arguments>
TV_INLINE void visit_tiles(const Grid& grid, Index image, Index block, int blocks_per_image,
                           bool is_active, TileMemory<T>& memory, double* totals,
                           Arguments... arguments) {
  typedef BlockTile<T, kAxes, kOneChannel, Op::template kFields<kAxes>> Tile;
  constexpr int kSlots = Op::kTotals ? Op::kTotals : 1;
  const Index count = is_active ? Tile::count(grid, typename Tile::Sides(int(grid.reach)).of_tile) : 0;
  double total[kSlots] = {};
  TV_ROLLED for (Index number = block; number < count; number += blocks_per_image) {
    Tile tile(grid, image, number, memory);
    Op::apply(tile, arguments...);
    TV_UNROLL for (int k = 0; k < kSlots; ++k) total[k] += tile.total[k];
  }
  if constexpr (Op::kTotals > 0) {
    if (totals) store_block_totals<false>(total, totals);
  }
}

// As for_each_pixel.
template <class T, class Op, int kAxes, bool kOneChannel, class... Arguments>
TV_INLINE void for_each_tile(Grid grid, int blocks_per_image, int masked,
                             const unsigned char* active, int has_totals, double* partial,
                             Arguments... arguments) {
  __shared__ TileMemory<T> memory;
  const Index image = blockIdx.x / blocks_per_image;
  double* const totals = has_totals ? partial + Index(blockIdx.x) * Op::kTotals : nullptr;
  visit_tiles<T, Op, kAxes, kOneChannel>(grid, image, blockIdx.x % blocks_per_image,
                                         blocks_per_image, !masked || active[image], memory, totals,
                                         arguments...);
}
