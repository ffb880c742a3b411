// The matrices of algebraic multigrid. The grid is one line, with a pixel for each row of a part.
//
// All of an image's matrices lie one below the other, in compressed sparse rows. `bounds` says where
// each part of them starts, and `targets` which entry of a vector each row gives. Every array has
// the same room for each image, and so has each vector.
#pragma once
#include "site.cuh"

template <class T> struct SparseRow {
  bool exists;
  Index row;
  const int* columns;
  const T* entries;
  int from, to;

  // `room` has that for an image's bounds, for its rows and for its entries.
  template <class S>
  TV_INLINE SparseRow(const S& at, const int* room, const int* bounds, int first, int last,
                      const int* starts, const int* all_columns, const T* all_entries)
      : columns(all_columns + at.image * room[2]), entries(all_entries + at.image * room[2]) {
    const int* const own = bounds + at.image * room[0];
    exists = own[first] + at.pixel < own[last];
    row = at.image * room[1] + own[first] + at.pixel;
    from = exists ? starts[row] : 0, to = exists ? starts[row + 1] : 0;
  }

  TV_INLINE T times(const T* x) const {
    T sum = 0;
    for (int k = from; k < to; ++k) sum += entries[k] * x[columns[k]];
    return sum;
  }
};

// out = keep base + sign A x, for the parts from `first` up to `last`. `base` is not read when keep
// is 0. `width` and `height` are the lengths of x and of out.
template <class T> struct SparseProduct : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const int* room, const int* bounds, int first, int last,
                              const int* starts, const int* columns, const T* entries,
                              const int* targets, Index width, Index height, double sign,
                              const T* x, double keep, const T* base, T* out) {
    const SparseRow<T> row(at, room, bounds, first, last, starts, columns, entries);
    if (!row.exists) return;
    TV_EACH_CHANNEL(c) {
      const Index plane = at.image * at.channels() + c, i = plane * height + targets[row.row];
      out[i] = T(sign) * row.times(x + plane * width) + (keep != 0 ? T(keep) * base[i] : T(0));
    }
  }
};

// Gauss-Seidel in place. The rows have one colour, so none reads another. `scales` has the inverse
// of each row's diagonal.
template <class T> struct SparseRelax : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const int* room, const int* bounds, int first, int last,
                              const int* starts, const int* columns, const T* entries,
                              const int* targets, const T* scales, Index width, const T* rhs, T* x) {
    const SparseRow<T> row(at, room, bounds, first, last, starts, columns, entries);
    if (!row.exists) return;
    TV_EACH_CHANNEL(c) {
      const Index plane = (at.image * at.channels() + c) * width, i = plane + targets[row.row];
      x[i] += (rhs[i] - row.times(x + plane)) * scales[row.row];
    }
  }
};
