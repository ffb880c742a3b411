// The coarse grid of a correction, as in math/coarse.cuh, one slab of cells at a time.
//
// A row of cells has a guard of one pack at each end, in which the border cell repeats. A step sums
// its increments and solves for the cells just behind its sweeps. The stage after it adds the
// solution to the rows just ahead of its own work.
#pragma once
#include <algorithm>

#include "split_rows.hpp"
#include "math/coarse.cuh"

namespace {

template <class T> struct CellRows {
  static constexpr Index kLanes = Pack<T>::kCount;
  Index slabs, height, width, channels;
  Index packed, pitch, slab;  // the whole packs of a row, and strides

  explicit CellRows(const SplitRows<T>& rows)
      : slabs(coarse_size(rows.slabs)), height(coarse_size(rows.height)),
        width(coarse_size(rows.width)), channels(rows.channels),
        packed((rows.half + 2 * kLanes - 1) / (2 * kLanes) * kLanes), pitch(packed + 2 * kLanes),
        slab(lines() * pitch) {}

  // The rows of a slab, over its channels too.
  Index lines() const { return height * channels; }
  Index clamped(Index z) const { return std::clamp<Index>(z, 0, slabs - 1); }
  TV_INLINE T* row(T* of_slab, Index line) const { return of_slab + line * pitch + kLanes; }
};

// From one step's increments to the solution on the cells.
template <class T> class CoarseSolve {
  typedef Pack<T> V;
  static constexpr Index kLanes = V::kCount, kRing = 4;

 public:
  static Index scratch_size(const CellRows<T>& cells) {
    return 2 * cells.lines() * 2 * cells.packed + 2 * kRing * cells.slab;
  }

  // `scratch` starts as zeros, and may be used again. The increments are summed over `gain`.
  CoarseSolve(const CellRows<T>& cells, const Grid& stored, T rho, T gain, T* scratch, T* solution)
      : cells_(cells), solver_(stored, rho), is_volume_(stored.first_axis == 0), gain_(gain),
        sums_(scratch), between_(sums_ + kRing * cells.slab),
        running_(between_ + kRing * cells.slab), solution_(solution) {}

  // The half row that sums the increments of a slab's first row. Neighbouring entries share a cell.
  TV_INLINE T* running(Index z) const {
    return running_ + (z >> 2 & 1) * cells_.lines() * 2 * cells_.packed;
  }
  // From that of row 0 of channel 0.
  TV_INLINE Index to_running(Index y, Index c) const {
    return ((y >> 2) * cells_.channels + c) * 2 * cells_.packed;
  }

  // Once the slab of cells z has all its increments. That ends the solution for z - 2.
  void advance(Index z) const {
    const auto exists = [&](Index slab) { return slab >= 0 && slab < cells_.slabs; };
    if (exists(z)) collect(z);
    if (exists(z - 1))
      multiply(z - 1, sums_, gain_ * solver_.third, -gain_ * solver_.second, of(between_, z - 1));
    if (exists(z - 2))
      multiply(z - 2, between_, T(1), gain_ * solver_.first, solution_ + (z - 2) * cells_.slab);
  }

 private:
  TV_INLINE T* of(T* ring, Index z) const { return ring + cells_.clamped(z) % kRing * cells_.slab; }

  TV_INLINE void repeat_borders(T* row) const {
    V(T(0)).store(row + cells_.packed);  // shifted loads reach into the guard
    row[-1] = row[0], row[cells_.width] = row[cells_.width - 1];
  }

  void collect(Index z) const {
    const Index packed = cells_.packed;
    T* from = running(kCoarsening * z);
    for (Index line = 0; line < cells_.lines(); ++line, from += 2 * packed) {
      T* const sums = cells_.row(of(sums_, z), line);
      for (Index x = 0; x < packed; x += kLanes) {
        const V a = V::load(from + 2 * x), b = V::load(from + 2 * x + kLanes);
        const V even = V::template shuffle<typename V::template EveryOther<0>>(a, b);
        (even + V::template shuffle<typename V::template EveryOther<1>>(a, b)).store(sums + x);
        V(T(0)).store(from + 2 * x), V(T(0)).store(from + 2 * x + kLanes);
      }
      repeat_borders(sums);
    }
  }

  // to = of_product A from + of_sums sums, on slab z
  void multiply(Index z, T* from, T of_product, T of_sums, T* to) const {
    if (is_volume_) multiply_in<true>(z, from, of_product, of_sums, to);
    else multiply_in<false>(z, from, of_product, of_sums, to);
  }

  template <bool kIsVolume>
  void multiply_in(Index z, T* from, T of_product, T of_sums, T* to) const {
    const CoarseSolver<T> solver = solver_;
    const Index packed = cells_.packed, lines = cells_.lines(), apart = cells_.channels;
    for (Index line = 0; line < lines; ++line) {
      const auto at = [&](Index slab, Index which) { return cells_.row(of(from, slab), which); };
      const T *const in = at(z, line), *const sums = cells_.row(of(sums_, z), line);
      const T *const before = at(z - 1, line), *const after = at(z + 1, line);
      const T* const above = line >= apart ? at(z, line - apart) : in;
      const T* const below = line + apart < lines ? at(z, line + apart) : in;
      T* const out = cells_.row(to, line);
      for (Index x = 0; x < packed; x += kLanes) {
        const V here = V::load(in + x);
        V product = here + solver.coupling(2, V::load(in + x - 1), here, V::load(in + x + 1));
        product += solver.coupling(!kIsVolume, V::load(before + x), here, V::load(after + x));
        if (kIsVolume) product += solver.coupling(1, V::load(above + x), here, V::load(below + x));
        (of_product * product + of_sums * V::load(sums + x)).store(out + x);
      }
      repeat_borders(out);
    }
  }

  const CellRows<T> cells_;
  const CoarseSolver<T> solver_;
  const bool is_volume_;
  const T gain_;
  T *const sums_, *const between_, *const running_, *const solution_;
};

// From the solution on the cells to the iterate, for the four slabs between two centres at a time.
template <class T> class Prolongation {
  typedef Pack<T> V;
  static constexpr Index kLanes = V::kCount;

 public:
  static Index scratch_size(const SplitRows<T>& rows, const CellRows<T>& cells) {
    return 2 * cells.lines() * rows.pitch;
  }

  Prolongation(const SplitImage<T>& image, const CellRows<T>& cells, T* solution, T* scratch)
      : image_(image), cells_(cells), solution_(solution), widened_(scratch) {}

  // Goes on to the slabs after the centre of the cells z, which starts from -1.
  void move_to(Index z) {
    z_ = z;
    if (z + 1 >= cells_.slabs) return;
    for (Index line = 0; line < cells_.lines(); ++line)
      widen(cells_.row(solution_ + (z + 1) * cells_.slab, line), widened(z + 1, line));
  }

  // Corrects row y of those slabs.
  template <int kAxes> TV_APART void add(Index y) const {
    const SplitRows<T>& rows = image_.rows;
    const Index first = kCoarsening * z_ + kCoarsening / 2, slab = rows.slab, end = rows.pitch;
    const int from = int(std::max<Index>(-first, 0));
    const int to = int(std::min<Index>(rows.slabs - first, kCoarsening));
    if (from >= to) return;
    const Between<T> lines(unsigned(y), int(cells_.height));
    for (Index c = 0; c < rows.channels; ++c) {
      const Index upper = lines.before * rows.channels + c, lower = lines.after * rows.channels + c;
      const T *const near = widened(z_, upper), *const near_lower = widened(z_, lower);
      const T *const far = widened(z_ + 1, upper), *const far_lower = widened(z_ + 1, lower);
      T* const iterate = image_.field(first + from, y, c, rows.kE);
      const auto along_the_row = [&](int lowest, int count) TV_INLINE_LAMBDA {
        for (Index i = kLanes; i < end; i += kLanes) {
          V base = V::load(near + i), other = V::load(far + i);
          if (kAxes == 3) {
            base = mixed(base, V::load(near_lower + i), lines.share);
            other = mixed(other, V::load(far_lower + i), lines.share);
          }
          TV_UNROLL for (int k = 0; k < count; ++k) {
            T* const place = iterate + k * slab + i;
            (V::load(place) + mixed(base, other, (T(lowest + k) + T(0.5)) / kCoarsening))
                .store(place);
          }
        }
      };
      if (to - from == kCoarsening) along_the_row(0, kCoarsening);
      else along_the_row(from, to - from);
    }
  }

 private:
  TV_INLINE T* widened(Index z, Index line) const {
    return widened_ + ((cells_.clamped(z) & 1) * cells_.lines() + line) * image_.rows.pitch;
  }

  // Interpolates a row of cells along x, into a split row whose padding is 0.
  void widen(const T* cells, T* out) const {
    const Index half = image_.rows.half, odd = image_.rows.odd, even = image_.rows.even;
    const T* const present = image_.borders.present;
    const auto put = [&](Index i, V value) { (V::load(present + i) * value).store(out + i); };
    typedef typename V::template Interleaved<0> Lower;
    typedef typename V::template Interleaved<1> Upper;
    for (Index x = 0; 2 * x < half; x += kLanes) {
      V pixel[kCoarsening];
      interpolate_across(V::load(cells + x - 1), V::load(cells + x), V::load(cells + x + 1), pixel);
      put(even + 2 * x, V::template shuffle<Lower>(pixel[0], pixel[2]));
      put(odd + 2 * x, V::template shuffle<Lower>(pixel[1], pixel[3]));
      if (2 * x + kLanes == half) break;
      put(even + 2 * x + kLanes, V::template shuffle<Upper>(pixel[0], pixel[2]));
      put(odd + 2 * x + kLanes, V::template shuffle<Upper>(pixel[1], pixel[3]));
    }
  }

  const SplitImage<T> image_;
  const CellRows<T> cells_;
  T *const solution_, *const widened_;
  Index z_ = -1;
};

}  // namespace
