// The split Bregman state of a batch: loading it, sharing its steps among threads, and reading it.
#pragma once
#include <cstdint>
#include <deque>

#include "bregman_band.hpp"
#include "launch.hpp"
#include "math/basic.cuh"

namespace {

template <class T> class Bregman {
  typedef SplitRows<T> Rows;
  typedef Totals<DualityGap<T>> GapTotals;
  static constexpr Index kLanes = Rows::kLanes;

 public:
  // Values of storage that the batch needs, with room to align it.
  static Index storage_size(const Grid& grid) { return grid.images * Rows(grid).image + 64; }

  Bregman(const Grid& grid, bool isotropic, int threads, T* storage)
      : grid_(grid), rows_(grid), isotropic_(isotropic), threads_(threads),
        state_(storage + (64 - reinterpret_cast<std::uintptr_t>(storage) % 64) / sizeof(T)) {}

  void load(const T* f, const double* scale) const {
    each_slab([&](Index image, Index z) {
      std::fill_n(record(image, z, 0), rows_.slab + (z + 1 == rows_.slabs ? kLanes : 0), T(0));
      for (Index y = 0; y < rows_.height; ++y)
        for (Index c = 0; c < rows_.channels; ++c)
          rows_.split(f + natural_row(image, c, z, y), T(scale[image]),
                      record(image, z, y) + c * rows_.channel_size);
    });
  }

  // t += rho Df
  void start(double rho) const {
    const Borders<T> borders(rows_);
    specialise([&](auto axes, auto, auto coupled) {
      typedef SplitSite<T, decltype(axes)::value, decltype(coupled)::value> At;
      each_slab([&](Index image, Index z) {
        visit_slab<AddGradient<T>, At>(borders, image, z, [rho](At& at, T* f, T*, T* t) {
          AddGradient<T>::apply(at, &rho, f, t);
        });
      });
    });
  }

  // Takes each image's steps, then writes its DualityGap totals. Images with no steps are skipped.
  void advance(const BregmanPlan* plans, const double* weight, double* totals) const {
    specialise([&](auto axes, auto isotropic, auto coupled) {
      advance_as<decltype(axes)::value, decltype(isotropic)::value, decltype(coupled)::value>(
          plans, weight, totals);
    });
  }

  // Writes the Midpoint over `scale`. This overwrites e, so it comes last.
  void finish(const double* weight, const double* scale, T* out) const {
    const Borders<T> borders(rows_);
    specialise([&](auto axes, auto isotropic, auto coupled) {
      typedef SplitSite<T, decltype(axes)::value, decltype(coupled)::value> At;
      each_slab([&](Index image, Index z) {
        visit_slab<Midpoint<T>, At>(borders, image, z, [&](At& at, T* f, T* e, T* t) {
          Midpoint<T>::apply(at, f, e, t, weight + image, decltype(isotropic)::value, e);
        });
        for (Index y = 0; y < rows_.height; ++y)
          for (Index c = 0; c < rows_.channels; ++c)
            rows_.merge(field(image, z, y, c, Rows::kE), 0, rows_.width, T(1 / scale[image]),
                        out + natural_row(image, c, z, y));
      });
    });
  }

  // Copies e and t inside the grid's box to arrays of the box's shape.
  void read(T* e, T* t) const {
    const auto copy = [&](const T* row, T* natural) {
      rows_.merge(row, grid_.begin[2], grid_.end[2], T(1), natural);
    };
    for (Index image = 0; image < grid_.images; ++image) {
      e = each_row(image, 0, e, copy);
      for (int axis = 0; axis < 3 - grid_.first_axis; ++axis)
        t = each_row(image, 1 + axis, t, copy);
    }
  }

  // Sets e (component 0), or t along one axis, from natural values.
  void put(int component, const T* values) const {
    const auto copy = [&](T* row, const T* natural) { rows_.split(natural, T(1), row); };
    for (Index image = 0; image < grid_.images; ++image)
      values = each_row(image, component, values, copy);
  }

 private:
  // Pairs the rows of a component inside the box with those of `natural`, and returns its end.
  template <class Pointer, class Body>
  Pointer each_row(Index image, int component, Pointer natural, Body body) const {
    const int outer = 3 - rows_.axes, unused_axes = int(grid_.first_axis) - outer;
    const int which = component ? Rows::kE + component + unused_axes : int(Rows::kE);
    const Index first_y = outer ? 0 : grid_.begin[1], height = outer ? 1 : grid_.end[1] - first_y;
    const Index count = (grid_.end[outer] - grid_.begin[outer]) * height;
    const Index width = grid_.end[2] - grid_.begin[2];
    parallel_ranges(rows_.channels * count, width, threads_, [&](Index from, Index to) {
      for (Index i = from; i < to; ++i) {
        const Index z = grid_.begin[outer] + i % count / height, y = first_y + i % height;
        body(field(image, z, y, i / count, which), natural + i * width);
      }
    });
    return natural + rows_.channels * count * width;
  }

  T* record(Index image, Index z, Index y) const {
    return state_ + image * rows_.image + z * rows_.slab + y * rows_.record;
  }
  T* field(Index image, Index z, Index y, Index c, int which) const {
    return record(image, z, y) + c * rows_.channel_size + which * rows_.pitch;
  }
  Index natural_row(Index image, Index c, Index z, Index y) const {
    return (((image * rows_.channels + c) * rows_.slabs + z) * rows_.height + y) * rows_.width;
  }

  template <class Body> void each_slab(Body body) const {
    const Index count = grid_.images * rows_.slabs;
    parallel_ranges(count, rows_.slab / 4, threads_, [&](Index from, Index to) {
      for (Index item = from; item < to; ++item) body(item / rows_.slabs, item % rows_.slabs);
    });
  }

  // Calls body with the axis count, isotropy and channel coupling as compile-time constants.
  template <class Body> void specialise(Body body) const {
    const auto flag = [](bool value, auto then) {
      value ? then(std::true_type()) : then(std::false_type());
    };
    flag(isotropic_, [&](auto isotropic) {
      flag(rows_.channels > 1, [&](auto coupled) {
        rows_.axes == 3 ? body(std::integral_constant<int, 3>(), isotropic, coupled)
                        : body(std::integral_constant<int, 2>(), isotropic, coupled);
      });
    });
  }

  template <class Op, class At, class Body>
  Totals<Op> visit_slab(const Borders<T>& borders, Index image, Index z, Body body) const {
    Totals<Op> totals;
    At at(rows_, borders);
    Index run = 0;
    totals.template begin_run<T>(at);
    for (Index y = 0; y < rows_.height; ++y) {
      T* const f = record(image, z, y);
      for (const Index start : {rows_.odd, rows_.even}) {
        for (at.move_to(z, y, start); at.column < start + at.rows.half; at.column += kLanes) {
          body(at, f, f + Rows::kE * at.rows.pitch, f + Rows::kT * at.rows.pitch);
          if ((run += kLanes) < kRunLength) continue;
          totals.template end_run<T>(at);
          totals.template begin_run<T>(at);
          run = 0;
        }
      }
    }
    totals.template end_run<T>(at);
    return totals;
  }

  // As many steps per pass as keep the slabs in flight in cache and the repeated work small.
  Index steps_per_pass(Index bands) const {
    constexpr Index kCacheBytes = 4 << 20;
    const Index slabs_per_step = rows_.axes == 3 ? 32 : 64;
    const Index in_cache = kCacheBytes / ((kLag + 1) * rows_.slab * Index(sizeof(T)));
    const Index worth_repeating = rows_.slabs / bands / slabs_per_step;
    return std::clamp<Index>(std::min(in_cache, worth_repeating), 1, kMostStepsPerPass);
  }

  template <int kAxes, bool kIsotropic, bool kCoupled>
  void advance_as(const BregmanPlan* plans, const double* weight, double* totals) const {
    typedef BregmanBand<T, kAxes, kIsotropic, kCoupled> Band;
    typedef SplitSite<T, kAxes, kCoupled> At;
    const Borders<T> borders(rows_);

    const auto solve = [&](Index image, Index count) {
      const auto edge = [&](Index band) { return rows_.slabs * band / count; };
      const Index depth = steps_per_pass(count), steps = Index(plans[image].steps);
      std::deque<Band> bands;
      for (Index band = 0; band < count; ++band)
        bands.emplace_back(rows_, borders, edge(band), edge(band + 1), depth);
      for (Index done = 0, passes = (steps + depth - 1) / depth; passes > 0; --passes) {
        const Index now = (steps - done + passes - 1) / passes;
        parallel_for(count, threads_, [&](Index i) { bands[i].attach(record(image, 0, 0), now); });
        parallel_for(count, threads_,
                     [&](Index i) { bands[i].run(plans[image], weight[image], done, now); });
        done += now;
      }
      std::vector<GapTotals> partial(rows_.slabs);
      parallel_for(count, threads_, [&](Index band) {
        [[maybe_unused]] const FlushDenormals flush;
        const double w = weight[image];
        for (Index z = edge(band); z < edge(band + 1); ++z)
          partial[z] = visit_slab<DualityGap<T>, At>(
              borders, image, z,
              [w](At& at, T* f, T* e, T* t) { DualityGap<T>::apply(at, f, e, t, &w, kIsotropic); });
      });
      GapTotals sum;
      for (const GapTotals& slab : partial) sum.take(slab);
      std::copy(sum.value.begin(), sum.value.end(), totals + image * DualityGap<T>::kTotals);
    };

    std::vector<Index> live;
    for (Index image = 0; image < grid_.images; ++image)
      if (plans[image].steps > 0) live.push_back(image);
    // Whole images repeat no work, so they are the tasks when there are enough of them.
    constexpr Index kFewestSlabs = 12, kFewestValues = 16384;
    const Index most = std::min(rows_.slabs / kFewestSlabs, rows_.image / kFewestValues);
    const Index bands = std::clamp<Index>(most, 1, threads_), images = Index(live.size());
    const Index waves = (images + threads_ - 1) / threads_;
    if (5 * images >= 4 * waves * bands)
      parallel_for(images, threads_, [&](Index i) { solve(live[i], 1); });
    else
      for (const Index image : live) solve(image, bands);
  }

  const Grid grid_;
  const Rows rows_;
  const bool isotropic_;
  const int threads_;
  T* const state_;
};

}  // namespace
