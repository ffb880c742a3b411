// The tiles of math/tile.cuh on SIMD packs. Their fields stay in a core's own cache.
#pragma once
#include <algorithm>

#include "pack.hpp"
#include "math/tile.cuh"

namespace {

// A pack of cells along x. Its last lanes may lie beyond the margin.
template <class T, int kAxes> struct PackCell {
  typedef Pack<T> V;
  static constexpr int kLanes = V::kCount;

  // In a field, and in a plane of the image.
  Index place, pixel;
  Index position[3], size[3];
  // The cells from here to the end of the margin.
  int left;
  // 1 in the red lanes, and -1 in the black ones.
  V colours;
  V total[kMaxTotals];

  TV_INLINE V operator()(const T* field, int offset = 0) const {
    return V::load(field + offset + place);
  }
  TV_INLINE void set(T* field, V x) const { x.store(field + place); }

  TV_INLINE V load(const T* plane) const {
    return left >= kLanes ? V::load(plane + pixel) : load_some(plane + pixel, left);
  }
  TV_INLINE void store(T* plane, V x) const {
    if (left >= kLanes) x.store(plane + pixel);
    else store_some(plane + pixel, left, x);
  }
  TV_INLINE void add(int k, V x) { total[k] += present(x); }

  TV_INLINE V present(V x) const { return left >= kLanes ? x : before_lane(left, x, T(0)); }

  TV_INLINE V on_inner_face(int axis, V x) const {
    const Index first = position[axis], faces = size[axis] - 1;
    if (axis < 2) return first >= 0 && first < faces ? x : V(T(0));
    if (first >= 0 && first + kLanes <= faces) return x;
    return before_lane(-first, T(0), before_lane(faces - first, x, T(0)));
  }

  TV_INLINE V if_colour(int colour, V yes, V no) const {
    return if_less(V(T(0)), colours * T(1 - 2 * colour), yes, no);
  }

 private:
  static TV_INLINE V before_lane(Index lane, V yes, V no) {
    static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return if_less(V::load(kNumbers), V(T(lane)), yes, no);
  }

  static TV_INLINE V load_some(const T* from, int count) {
    T lanes[kLanes];
    V(T(0)).store(lanes);
    copy_few(from, count, lanes);
    return V::load(lanes);
  }
  static TV_INLINE void store_some(T* to, int count, V x) {
    T lanes[kLanes];
    x.store(lanes);
    copy_few(lanes, count, to);
  }
  // A call to memcpy would make the loop around it keep its packs in memory.
  static TV_INLINE void copy_few(const T* from, int count, T* to) {
    TV_UNROLL for (int run = kLanes / 2; run > 0; run /= 2)
      if (count & run) std::memcpy(to, from, run * sizeof(T)), from += run, to += run;
  }
};

// The bytes that a thread keeps for the fields of a tile, by the number of axes. A volume's tile is
// mostly halo unless it is large.
constexpr Index kTileBytes[] = {0, 64 << 10, 384 << 10, 768 << 10};

// The sides of a whole tile, and where its cells lie in a field.
template <class T, int kAxes> struct TileShape {
  static constexpr int kLanes = Pack<T>::kCount;
  int sides[3] = {1, 1, 1}, strides[3] = {0, 0, 1}, corner = 0, field, halo;

  TileShape(const Grid& grid, int fields) : halo(int(grid.reach)) {
    constexpr Index kWidest[] = {0, 1024, 256, 64};
    sides[2] = whole_packs(even_share(grid.size[2], kWidest[kAxes]));
    field = whole_packs(sides[2] + 2 * halo);
    Index rows = kTileBytes[kAxes] / Index(sizeof(T)) / fields / field;
    for (int axis = 1; axis >= 3 - kAxes; --axis) {
      const Index share = axis == 3 - kAxes ? rows : Index(sqrt(double(rows)));
      sides[axis] = even_share(grid.size[axis], std::max<Index>(share - 2 * halo, 1), 2);
      strides[axis] = field, corner += halo * field;
      field *= sides[axis] + 2 * halo, rows /= sides[axis] + 2 * halo;
    }
    // A stage's first pack looks back, and its last one overruns.
    corner += kLanes + halo, field += 3 * kLanes;
  }

 private:
  static int whole_packs(int cells) { return (cells + kLanes - 1) / kLanes * kLanes; }
  // If there are several shares, their count is a `multiple`, which threads can divide evenly.
  static int even_share(Index size, Index most, Index multiple = 1) {
    Index count = (size + most - 1) / most;
    if (count > 1) count = (count + multiple - 1) / multiple * multiple;
    return int((size + count - 1) / count);
  }
};

template <class T, int kAxes, bool kOneChannel>
class PackTile : public TilePlace<T, kAxes, kOneChannel> {
  typedef TilePlace<T, kAxes, kOneChannel> Place;
  typedef Pack<T> V;
  static constexpr int kLanes = V::kCount;
  using Place::corner, Place::size;

 public:
  typedef V Value;
  V total[kMaxTotals];

  TV_INLINE PackTile(const Grid& grid, Index image, Index number, const TileShape<T, kAxes>& shape,
                     T* memory)
      : Place(grid, image, number, shape.sides), shape_(shape), memory_(memory + shape.corner) {
    for (V& lanes : total) lanes = T(0);
  }

  TV_INLINE T* field(int k) const { return memory_ + Index(k) * shape_.field; }
  TV_INLINE int stride(int axis) const { return axis == 2 ? 1 : shape_.strides[axis]; }

  TV_INLINE void load(T* field, const T* plane, const Margin& margin) const {
    copy_in(*this, field, plane, this->box(margin), true);
  }
  TV_INLINE void load_or_zero(T* field, const T* plane, const Margin& margin) const {
    copy_in(*this, field, plane, this->box(margin), false);
  }

  template <class Stage> TV_INLINE void each(const Margin& margin, Stage stage) {
    CellBox box = this->box(margin);
    // Whole packs are quicker to store. What is set beyond the margin is never used.
    if (margin.outside >= shape_.halo) box.from[2] = -shape_.halo;
    visit<false>(box, stage);
  }
  template <class Stage> TV_INLINE void each_own(Stage stage) {
    visit<true>(this->box(Margin(0, 0)), stage);
  }

 private:
  template <bool kSums, class Stage> TV_INLINE void visit(const CellBox box, Stage stage) {
    PackCell<T, kAxes> at;
    TV_UNROLL for (int axis = 0; axis < 3; ++axis) at.size[axis] = size[axis];
    for (int z = box.from[0]; z < box.to[0]; ++z)
      for (int y = box.from[1]; y < box.to[1]; ++y) {
        Index* const position = at.position;
        position[0] = corner[0] + z, position[1] = corner[1] + y;
        position[2] = corner[2] + box.from[2];
        at.place = z * stride(0) + y * stride(1) + box.from[2];
        at.pixel = (position[0] * size[1] + position[1]) * size[2] + position[2];
        const T first = (position[0] + position[1] + position[2]) & 1 ? -1 : 1;
        at.colours = Lanes<V>::alternate(first, -first);
        // Summing row by row keeps the rounding small.
        TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) at.total[k] = T(0);
        for (at.left = box.to[2] - box.from[2]; at.left > 0; at.left -= kLanes) {
          stage(at);
          at.place += kLanes, at.pixel += kLanes, position[2] += kLanes;
        }
        if (kSums) TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) total[k] += at.total[k];
      }
  }

  // It takes a copy, so that the stages' own tile can live in registers.
  static TV_APART void copy_in(const PackTile tile, T* field, const T* plane, const CellBox box,
                               bool mirrors) {
    const Index *const size = tile.size, *const corner = tile.corner;
    const int first = int(std::max<Index>(box.from[2], -corner[2]));
    const int end = int(std::min<Index>(box.to[2], size[2] - corner[2]));
    for (int z = box.from[0]; z < box.to[0]; ++z)
      for (int y = box.from[1]; y < box.to[1]; ++y) {
        T* const to = field + z * tile.stride(0) + y * tile.stride(1);
        const Index depth = reflected(corner[0] + z, size[0]);
        const Index line = reflected(corner[1] + y, size[1]);
        if (!mirrors && (depth != corner[0] + z || line != corner[1] + y)) {
          std::fill(to + box.from[2], to + box.to[2], T(0));
          continue;
        }
        const T* const row = plane ? plane + (depth * size[1] + line) * size[2] : nullptr;
        const auto set_outside = [&](int x) {
          to[x] = mirrors ? row[reflected(corner[2] + x, size[2])] : T(0);
        };
        for (int x = box.from[2]; x < first; ++x) set_outside(x);
        if (row) std::copy(row + corner[2] + first, row + corner[2] + end, to + first);
        for (int x = end; x < box.to[2]; ++x) set_outside(x);
      }
  }

  const TileShape<T, kAxes> shape_;
  T* const memory_;
};

}  // namespace
