// The layout of the split Bregman state on the CPU.
//
// A row stores its odd and even columns apart, so that a red or black sweep fills every lane:
//     | guard | odd columns | even columns |       guard and padding hold 0
// A record holds one row of every field: for each channel f, then the iterate, then the dual
// variable along each axis. With a general data term, `known` and the weight map follow.
// A slab is the records that share the outer coordinate: one in 2-D, a plane of them in 3-D. That
// is the longer of a volume's first two axes, since steps follow each other along it.
// A signal is stored as an image of one row. Each image ends in its Header.
#pragma once
#include <new>
#include <utility>

#include "pack.hpp"
#include "math/terms.cuh"

namespace {

template <class T> class AlignedBuffer {
  static constexpr std::align_val_t kAlignment{64};
  T* const data_;

 public:
  explicit AlignedBuffer(Index count)
      : data_(static_cast<T*>(::operator new(size_t(count) * sizeof(T), kAlignment))) {}
  AlignedBuffer(const AlignedBuffer&) = delete;
  ~AlignedBuffer() { ::operator delete(data_, kAlignment); }
  T* get() const { return data_; }
};

// What the fields of the iterate and the dual variable hold.
enum class Form {
  kPlain,  // e and t, as kernels/math has them
  kFine,   // e, and the s of ScaledStep
  kRough,  // u = f + e and s. That is quicker, but rounding is then relative to f.
};

template <class T> struct Header {
  T term[kTermColumns];
  T owed;
  Form form;
};

// With the axes of a volume in the order in which they are stored.
inline Grid as_stored(Grid grid) {
  if (grid.first_axis > 0 || grid.size[0] >= grid.size[1]) return grid;
  std::swap(grid.size[0], grid.size[1]);
  std::swap(grid.inverse_spacing[0], grid.inverse_spacing[1]);
  return grid;
}

template <class T> struct SplitRows {
  typedef Pack<T> V;
  static constexpr Index kLanes = V::kCount;
  static constexpr Index kHeaderSize = 64 / sizeof(T);
  enum Field { kF, kE, kT };

  int axes;  // 2 or 3
  bool is_general, is_swapped;
  Index channels, slabs, height, width;
  Index half, odd, even, pitch;        // within a row
  Index channel_size, record, slab;    // strides
  Index image;                         // includes the guard that closes the last row
  T outer, middle, inner;              // 1 / spacing

  SplitRows(const Grid& grid, bool general) : SplitRows(grid, as_stored(grid), general) {}

  SplitRows(const Grid& grid, const Grid& stored, bool general)
      : axes(grid.first_axis == 0 ? 3 : 2), is_general(general),
        is_swapped(stored.size[0] != grid.size[0]), channels(grid.channels),
        slabs(stored.size[3 - axes]), height(axes == 3 ? stored.size[1] : 1), width(grid.size[2]),
        half((width + 2 * kLanes - 1) / (2 * kLanes) * kLanes), odd(kLanes), even(odd + half),
        pitch(even + half), channel_size((kT + axes + 2 * general) * pitch),
        record(channels * channel_size), slab(height * record),
        image(slabs * slab + 2 * kHeaderSize), outer(T(stored.inverse_spacing[3 - axes])),
        middle(T(stored.inverse_spacing[1])), inner(T(stored.inverse_spacing[2])) {}

  int known_field() const { return kT + axes; }
  int map_field() const { return kT + axes + 1; }
  // By the place of an axis among the fields.
  T inverse_spacing(int axis) const { return axis == axes - 1 ? inner : axis ? middle : outer; }
  bool is_evenly_spaced() const { return outer == 1 && inner == 1 && (axes == 2 || middle == 1); }

  // Where a row starts in one channel of a natural array.
  Index natural_row(Index z, Index y) const {
    return (is_swapped ? y * slabs + z : z * height + y) * width;
  }
  Index pixels() const { return slabs * height * width; }

  Index column(Index x) const { return (x & 1 ? odd : even) + x / 2; }

  // Offset from a half row to its neighbours at x - 1. Those at x + 1 come one later.
  Index to_left(Index start) const { return start == even ? -half - 1 : half; }

  // Copies a natural row into a split one, times `scale`.
  void split(const T* from, T scale, T* row) const {
    Index x = 0;
    for (; x + 2 * kLanes <= width; x += 2 * kLanes) {
      const V a = V::load(from + x) * scale, b = V::load(from + x + kLanes) * scale;
      V::template shuffle<typename V::template EveryOther<0>>(a, b).store(row + even + x / 2);
      V::template shuffle<typename V::template EveryOther<1>>(a, b).store(row + odd + x / 2);
    }
    for (; x < width; ++x) row[column(x)] = from[x] * scale;
  }

  // Copies columns [x, end) of a split row to a natural one, through `change`.
  template <class Change> void merge(const T* row, Index x, Index end, Change change, T* to) const {
    if (x & 1) *to++ = change(row[column(x++)]);
    for (; x + 2 * kLanes <= end; x += 2 * kLanes, to += 2 * kLanes) {
      const V a = change(V::load(row + even + x / 2)), b = change(V::load(row + odd + x / 2));
      V::template shuffle<typename V::template Interleaved<0>>(a, b).store(to);
      V::template shuffle<typename V::template Interleaved<1>>(a, b).store(to + kLanes);
    }
    for (; x < end; ++x) *to++ = change(row[column(x)]);
  }
};

// Rows of constants that stand in for tests at the x borders.
template <class T> struct Borders {
  AlignedBuffer<T> storage;
  T* const present;   // 1 for a pixel, and 0 for padding
  T* const has_next;  // 1 where there is a pixel at x + 1

  explicit Borders(const SplitRows<T>& rows)
      : storage((2 + kinds_of_row(rows)) * rows.pitch), present(storage.get()),
        has_next(present + rows.pitch), rows_(rows) {
    for (Index x = 0; x < 2 * rows.half; ++x) {
      present[rows.column(x)] = x < rows.width;
      has_next[rows.column(x)] = x + 1 < rows.width;
    }
    for (int kind = 0; kind < kinds_of_row(rows); ++kind) fill_inverse_degrees(kind);
  }

  // Rows differ in the outer axes along which they have two neighbours.
  static int kinds_of_row(const SplitRows<T>& rows) {
    return rows.height > 2 ? 4 : rows.slabs > 2 ? 2 : 1;
  }
  TV_INLINE int kind_of(Index z, Index y) const {
    return (z > 0 && z + 1 < rows_.slabs) + 2 * (y > 0 && y + 1 < rows_.height);
  }
  // Whether no row has more neighbours.
  TV_INLINE bool is_inner(int kind) const {
    return kind == (rows_.slabs > 2) + 2 * (rows_.height > 2);
  }

  // 1 over the sum of 1 / h^2 over the adjoining pixels, and 0 in the padding.
  TV_INLINE T* inverse_degrees(int kind) const { return storage.get() + (2 + kind) * rows_.pitch; }

 private:
  void fill_inverse_degrees(int kind) {
    const auto along = [](Index size, bool is_inner, T scale) {
      return T(is_inner ? 2 : size > 1) * square(scale);
    };
    const T of_row = along(rows_.slabs, kind & 1, rows_.outer) +
                     along(rows_.height, kind & 2, rows_.middle);
    const auto inverse = [&](bool is_inner) {
      return 1 / (of_row + along(rows_.width, is_inner, rows_.inner));
    };
    T* const row = inverse_degrees(kind);
    const T of_inner = inverse(true);
    for (Index i = rows_.odd; i < rows_.pitch; ++i) row[i] = of_inner * present[i];
    row[rows_.column(0)] = row[rows_.column(rows_.width - 1)] = inverse(false);
  }

  const SplitRows<T> rows_;
};

// One image of a state.
template <class T> struct SplitImage {
  const SplitRows<T>& rows;
  const Borders<T>& borders;
  T* values;

  TV_INLINE T* record(Index z, Index y) const { return values + z * rows.slab + y * rows.record; }
  TV_INLINE T* field(Index z, Index y, Index c, int which) const {
    return record(z, y) + c * rows.channel_size + which * rows.pitch;
  }
  Header<T>& header() const {
    return *reinterpret_cast<Header<T>*>(values + rows.image - rows.kHeaderSize);
  }
};

// Lets an operation of kernels/math that only looks ahead run on half a row of a plain state.
template <class T, int kAxes> struct SplitSite {
  typedef Pack<T> Value;
  const SplitRows<T> rows;
  const T* const x_ahead;
  Index column = 0, forward[3] = {};

  SplitSite(const SplitRows<T>& layout, const Borders<T>& borders)
      : rows(layout), x_ahead(borders.has_next) {}

  TV_INLINE void move_to(Index z, Index y, Index start) {
    forward[3 - kAxes] = z + 1 < rows.slabs ? rows.slab : 0;
    if (kAxes == 3) forward[1] = y + 1 < rows.height ? rows.record : 0;
    forward[2] = rows.to_left(start) + 1;
    column = start;
  }

  TV_INLINE Index channels() const { return rows.channels; }
  TV_INLINE bool spans(int axis) const { return axis >= 3 - kAxes; }
  TV_INLINE Index ahead(int axis) const { return forward[axis]; }
  TV_INLINE Value of_image(const double* parameter) const { return T(*parameter); }
  TV_INLINE Value inverse_spacing(int axis) const {
    return axis == 2 ? rows.inner : axis == 3 - kAxes ? rows.outer : rows.middle;
  }
  TV_INLINE Value difference_scale(int axis) const {
    return axis == 2 ? Value::load(x_ahead + column) * rows.inner : inverse_spacing(axis);
  }
  TV_INLINE Index value(Index c) const { return c * rows.channel_size + column; }
  TV_INLINE Index shared() const { return column; }
  TV_INLINE Index face(int axis, Index c) const {
    return value(c) + (axis - (3 - kAxes)) * rows.pitch;
  }
  TV_INLINE Value load(const T* array, Index where) const { return Value::load(array + where); }
  TV_INLINE void store(T* array, Index where, Value x) const { x.store(array + where); }
};

}  // namespace
