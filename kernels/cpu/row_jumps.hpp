// Walking along one row of the state, with the jumps in u from each pixel to the next ones.
#pragma once
#include <type_traits>

#include "split_rows.hpp"

namespace {

// Calls body(j, is_last) for each pack j of a half row. Only the last has border or padding.
template <class T, class Body> TV_INLINE void each_pack(Index half, Body body) {
  constexpr Index kLanes = Pack<T>::kCount;
  for (Index j = kLanes; j < half; j += kLanes) body(j, std::false_type());
  body(half, std::true_type());
}

// Calls body(flag), as a constant for a template.
template <class Body> TV_INLINE void with_flag(bool flag, Body body) {
  if (flag) body(std::true_type());
  else body(std::false_type());
}

// One channel of a row. With kHoldsU the state's form is rough.
template <class T, int kAxes, bool kHoldsU> struct RowJumps {
  typedef Pack<T> V;
  static constexpr int kX = kAxes - 1;

  T *f, *iterate;
  Index half, pitch;
  // To the next row along each outer axis. They are 0 at the far border.
  Index to_outer, to_middle;
  const T* has_next;

  TV_INLINE RowJumps(const SplitImage<T>& image, Index z, Index y, Index c)
      : f(image.field(z, y, c, 0)), iterate(f + image.rows.pitch), half(image.rows.half),
        pitch(image.rows.pitch), to_outer(z + 1 < image.rows.slabs ? image.rows.slab : 0),
        to_middle(y + 1 < image.rows.height ? image.rows.record : 0),
        has_next(image.borders.has_next) {}

  // The same row, so many values on. GCC would make a plain copy in memory, inside every loop.
  TV_INLINE RowJumps(const RowJumps& row, Index offset)
      : f(row.f + offset), iterate(row.iterate + offset), half(row.half), pitch(row.pitch),
        to_outer(row.to_outer), to_middle(row.to_middle), has_next(row.has_next) {}

  // Where pack j of the even (0) or the odd (1) columns starts.
  TV_INLINE Index place(Index j, int parity) const { return parity ? j : j + half; }
  TV_INLINE T* dual(int axis) const { return iterate + (1 + axis) * pitch; }

  TV_INLINE V change(Index i) const {
    return kHoldsU ? V::load(iterate + i) - V::load(f + i) : V::load(iterate + i);
  }

  TV_INLINE void jumps(Index j, int parity, bool is_last, V (&along)[kAxes]) const {
    const Index i = place(j, parity);
    const auto jump = [&](Index to) TV_INLINE_LAMBDA {
      const V of_iterate = V::load(iterate + to) - V::load(iterate + i);
      return kHoldsU ? of_iterate : (V::load(f + to) - V::load(f + i)) + of_iterate;
    };
    along[0] = jump(i + to_outer);
    if (kAxes == 3) along[1] = jump(i + to_middle);
    along[kX] = jump(parity ? j + half + 1 : j);
    if (is_last) along[kX] = along[kX] * V::load(has_next + i);
  }

  // What pack j needs in the row that is `ahead` values on. The rows of one field are too short and
  // too far apart for the hardware to follow.
  template <bool kIsGeneral> TV_INLINE void prefetch_next(Index ahead, Index j) const {
    // The correction is the first to touch the iterate, this far before the row's own turn.
    const Index corrected = kAxes == 3 ? to_outer + to_middle : 5 * to_outer;
    prefetch_packs(f, ahead, j), prefetch_packs(iterate, ahead + corrected, j);
    // The data's weights and the map follow the dual variable.
    TV_UNROLL for (int field = 0; field < kAxes + 2 * kIsGeneral; ++field)
        prefetch_packs(dual(field), ahead, j);
  }

  // Two for each j, which in the end covers both halves of a row.
  static TV_INLINE void prefetch_packs(const T* field, Index ahead, Index j) {
    constexpr Index kPerLine = 64 / sizeof(T), kLanes = V::kCount;
    TV_UNROLL for (Index line = 0; line < 2 * kLanes; line += kPerLine)
        prefetch(field, ahead + 2 * j - kLanes + line);
  }
};

// A factor for each axis, which costs nothing where it is known to be 1.
template <class T, int kAxes, bool kAreOnes> struct AxisFactors {
  T along[kAxes];

  TV_INLINE AxisFactors(const SplitRows<T>& rows, int power) {
    TV_UNROLL for (int axis = 0; axis < kAxes; ++axis)
      along[axis] = power == 1 ? rows.inverse_spacing(axis) : square(rows.inverse_spacing(axis));
  }
  TV_INLINE Pack<T> operator()(int axis, Pack<T> x) const { return kAreOnes ? x : x * along[axis]; }
};

// The flux on the face before each even column, from those after the odd ones of two packs.
template <class V> TV_INLINE V before_even(V last_odd, V odd) {
  return V::template shuffle<typename V::ShiftedByOne>(last_odd, odd);
}

}  // namespace
