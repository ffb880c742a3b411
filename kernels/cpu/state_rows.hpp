// Putting an image into the rows of a state, taking it out, and changing the form that holds it.
#pragma once
#include <algorithm>

#include "row_jumps.hpp"

namespace {

// Replaces one row of f by that of the natural image, times `scale`.
template <class T>
void load_data(const SplitImage<T>& image, const T* f, T scale, Index z, Index y, Index c) {
  const SplitRows<T>& rows = image.rows;
  rows.split(f + c * rows.pixels() + rows.natural_row(z, y), scale, image.field(z, y, c, rows.kF));
}

// Writes all of one record, with e = s = 0 in a fine or a rough form.
template <class T>
void load_record(const SplitImage<T>& image, const T* f, T scale, Form form, Index z, Index y) {
  const SplitRows<T>& rows = image.rows;
  const Pack<T> zero = T(0);
  for (Index c = 0; c < rows.channels; ++c) {
    T* const row = image.field(z, y, c, rows.kF);
    // The guard, and the padding at the end of each half.
    for (const Index end : {rows.odd, rows.even, rows.pitch}) zero.store(row + end - rows.kLanes);
    load_data(image, f, scale, z, y, c);
    const Index copied = form == Form::kRough ? rows.pitch : 0;
    std::copy_n(row, copied, row + rows.pitch);
    std::fill(row + rows.pitch + copied, row + rows.channel_size, T(0));
  }
}

// One image's natural arrays of a general data term.
template <class T> struct TermImage {
  const T *known, *map;

  // After `load_record`, which clears the padding.
  void load(const SplitImage<T>& image, Index z, Index y) const {
    const SplitRows<T>& rows = image.rows;
    const Index row = rows.natural_row(z, y);
    rows.split(map + row, T(1), image.field(z, y, 0, rows.map_field()));
    for (Index c = 0; c < rows.channels; ++c)
      rows.split(known + c * rows.pixels() + row, T(1), image.field(z, y, c, rows.known_field()));
  }
};

// An image that is still to be loaded, with t = rho Df. `f` is null if there is none.
template <class T> struct FreshImage {
  const T* f;
  T scale, rho;
  TermImage<T> term;
};

// Where one image's result goes: to the natural array `out`, times `factor`, within the limits.
template <class T> struct ResultImage {
  T* out;
  T factor, least, most;

  // From the place of f in a spare record.
  TV_APART void write(const SplitRows<T>& rows, const T* record, Index z, Index y) const {
    const auto restored = [own = *this](auto x) {
      return clamped<decltype(x)>(x * own.factor, own.least, own.most);
    };
    for (Index c = 0; c < rows.channels; ++c)
      rows.merge(record + c * rows.channel_size, 0, rows.width, restored,
                 out + c * rows.pixels() + rows.natural_row(z, y));
  }
};

// A change of form. One of the two may be plain, and `owed` belongs to the other.
template <class T> class Recast {
  typedef Pack<T> V;

 public:
  Recast(Form from, Form to, T owed) : from_(from), to_(to), owed_(owed) {}

  // Writes the iterate and the dual variable of one channel's row to the fields that follow `out`,
  // which may be that row's own f. The rows after it must still be in the old form.
  void operator()(const SplitImage<T>& image, Index z, Index y, Index c, T* out) const {
    if (image.rows.axes == 3) along_axes<3>(image, z, y, c, out);
    else along_axes<2>(image, z, y, c, out);
  }

  void of_iterate(const SplitImage<T>& image, Index z, Index y, Index c, T* out) const {
    const T* const f = image.field(z, y, c, image.rows.kF);
    const Index pitch = image.rows.pitch;
    const V sign = T((to_ == Form::kRough) - (from_ == Form::kRough));
    for (Index i = V::kCount; i < pitch; i += V::kCount)
      (V::load(f + pitch + i) + sign * V::load(f + i)).store(out + pitch + i);
  }

 private:
  template <int kAxes>
  void along_axes(const SplitImage<T>& image, Index z, Index y, Index c, T* out) const {
    // The fine and the rough form hold the same s, and change into each other only in place.
    if (from_ == Form::kPlain || to_ == Form::kPlain) {
      if (from_ == Form::kRough) of_duals<kAxes, true>(image, z, y, c, out);
      else of_duals<kAxes, false>(image, z, y, c, out);
    }
    of_iterate(image, z, y, c, out);
  }

  template <int kAxes, bool kHoldsU>
  void of_duals(const SplitImage<T>& image, Index z, Index y, Index c, T* out) const {
    const RowJumps<T, kAxes, kHoldsU> row(image, z, y, c);
    // new = (old + before J) factor + after J
    const bool leaves = to_ == Form::kPlain && from_ != to_;
    const bool enters = from_ == Form::kPlain && from_ != to_;
    const V before = T(leaves), after = -T(enters);
    V factors[kAxes];
    for (int axis = 0; axis < kAxes; ++axis) {
      const T to_plain = owed_ * image.rows.inverse_spacing(axis);
      factors[axis] = leaves ? to_plain : enters ? 1 / to_plain : 1;
    }
    for (Index j = V::kCount; j <= row.half; j += V::kCount)
      TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
        V jumps[kAxes];
        row.jumps(j, parity, j == row.half, jumps);
        const Index i = row.place(j, parity);
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
          const V old = V::load(row.dual(axis) + i) + before * jumps[axis];
          (old * factors[axis] + after * jumps[axis]).store(out + (2 + axis) * row.pitch + i);
        }
      }
  }

  Form from_, to_;
  T owed_;
};

// Runs an operation of kernels/math on one row of a plain state. `body(at, f, e, t)` applies it.
template <class T, int kAxes, class Body>
TV_INLINE void each_site(SplitSite<T, kAxes>& at, const SplitImage<T>& image, Index z, Index y,
                         Body body) {
  T* const f = image.record(z, y);
  for (Index start = at.rows.odd; start <= at.rows.even; start += at.rows.half)
    for (at.move_to(z, y, start); at.column < start + at.rows.half; at.column += at.rows.kLanes)
      body(f, f + at.rows.kE * at.rows.pitch, f + at.rows.kT * at.rows.pitch);
}

}  // namespace
