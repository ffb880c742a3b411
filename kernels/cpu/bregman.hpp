// The split Bregman state of a batch: loading it, sharing its steps among threads, and reading it.
#pragma once
#include <cstdint>

#include "pipeline.hpp"
#include "run_of_steps.hpp"
#include "sharing.hpp"

namespace {

template <class T> class Bregman {
  typedef SplitRows<T> Rows;
  typedef SplitImage<T> Image;

 public:
  // Values of storage that the batch needs, with room to align it.
  static Index storage_size(const Grid& grid, bool general) {
    return grid.images * Rows(grid, general).image + 64;
  }

  Bregman(const Grid& grid, bool isotropic, bool general, int threads, T* storage)
      : grid_(grid), stored_(as_stored(grid)), rows_(grid, general), borders_(rows_),
        sharing_(rows_), isotropic_(isotropic), threads_(threads),
        state_(storage + (64 - reinterpret_cast<std::uintptr_t>(storage) % 64) / sizeof(T)) {}

  // Starts from e = 0 and t = rho Df.
  void load(const T* f, const double* scale, double rho) const {
    each_row([&](Index index, Index z, Index y) {
      load_record(image(index), natural(f, index), T(scale[index]), Form::kFine, z, y);
      if (z == 0 && y == 0) start_header(index, Form::kFine, T(rho));
    });
  }

  // After `load`, for a general state. `terms` has a DataTerm's row for each image.
  void load_terms(const T* known, const T* map, const T* terms) const {
    each_row([&](Index index, Index z, Index y) {
      if (z == 0 && y == 0) note_term(index, terms);
      term_image(index, known, map).load(image(index), z, y);
    });
  }

  // Replaces f, and keeps e and t.
  void reload(const T* f, const double* scale) const {
    make_plain();
    each_row([&](Index index, Index z, Index y) {
      for (Index c = 0; c < rows_.channels; ++c)
        load_data(image(index), natural(f, index), T(scale[index]), z, y, c);
    });
  }

  // After `reload`.
  void resplit(const double* weight, double rho) const {
    const auto row = rows_.axes == 3 ? &Bregman::resplit_row<3> : &Bregman::resplit_row<2>;
    each_row([&](Index index, Index z, Index y) {
      (this->*row)(image(index), z, y, weight[index], rho);
    });
  }

  // Takes each image's steps, then writes its DualityGap totals. Images with no steps are skipped.
  // `table` has a BregmanPlan for each image. Unless `f` is null, this does the work of `load` and
  // `load_terms` too. Unless `out` is null, it gets the midpoints over `scale`, within [low, high].
  void advance(const T* f, const double* scale, double rho, const T* known, const T* map,
               const T* terms, const double* table, const double* weight, const int* is_rough,
               double* totals, const double* low, const double* high, T* out,
               int* is_written) const {
    const auto plans = reinterpret_cast<const BregmanPlan*>(table);
    std::vector<Index> live;
    bool corrects = false;
    for (Index index = 0; index < grid_.images; ++index) {
      if (plans[index].steps > 0) live.push_back(index);
      corrects |= plans[index].first_corrected < plans[index].steps;
    }
    if (f && Index(live.size()) < grid_.images) {
      load(std::exchange(f, nullptr), scale, rho);
      if (rows_.is_general) load_terms(known, map, terms);
    }

    each_image(live, corrects, [&](Index index, int threads, ScratchPool<T>& pool) {
      const CellRows<T> cells(rows_);
      const AlignedBuffer<T> solution(corrects * cells.slabs * cells.slab);
      FreshImage<T> fresh = {f ? natural(f, index) : nullptr, T(scale[index]), T(rho), {}};
      if (f) start_header(index, Form::kFine, T(rho));
      if (f && rows_.is_general) {
        note_term(index, terms);
        fresh.term = term_image(index, known, map);
      }
      const auto result = out ? result_image(index, scale, low, high, out) : ResultImage<T>{};
      run({context(index, pool, solution.get(), threads), fresh, plans[index], weight[index],
           isotropic_, is_rough[index] != 0, totals + index * kMaxTotals, result},
          threads);
      if (out) is_written[index] = true;
    });
  }

  // Writes the result of each image that `advance` has not written, by a run of no steps.
  void finish(const double* weight, const double* scale, const double* low, const double* high,
              T* out, const int* is_written) const {
    std::vector<Index> due;
    for (Index index = 0; index < grid_.images; ++index)
      if (!is_written[index]) due.push_back(index);
    each_image(due, false, [&](Index index, int threads, ScratchPool<T>& pool) {
      // The plan changes no form but the plain one, for which any rho will do.
      const BregmanPlan plan = {0, 1, 1, 0, 0, 0};
      const bool is_rough = image(index).header().form == Form::kRough;
      double unused[kMaxTotals];
      run({context(index, pool, nullptr, threads), {}, plan, weight[index], isotropic_, is_rough,
           unused, result_image(index, scale, low, high, out)},
          threads);
    });
  }

  // Copies e, and t along all `axes` or none, inside the grid's box to arrays of the box's shape.
  void read(int axes, T* e, T* t) const {
    const Index size = box_rows() * (grid_.end[2] - grid_.begin[2]), channels = rows_.channels;
    const auto same = [](auto x) { return x; };
    each_row_in_the_box([&](const Image& own, Index index, Index c, Index z, Index y, Index place,
                            T* spare) {
      const Recast<T> to_plain(own.header().form, Form::kPlain, own.header().owed);
      if (axes)
        to_plain(own, z, y, c, spare);
      else
        to_plain.of_iterate(own, z, y, c, spare);
      for (int component = 0; component <= axes; ++component) {
        const Index plane =
            component ? (index * axes + component - 1) * channels : index * channels;
        rows_.merge(spare + field_of(component) * rows_.pitch, grid_.begin[2], grid_.end[2], same,
                    (component ? t : e) + (plane + c) * size + place);
      }
    });
  }

  // Sets e (component 0), or t along one axis, from natural values.
  void put(int component, const T* values) const {
    make_plain();
    each_row([&](Index index, Index z, Index y) {
      for (Index c = 0; c < rows_.channels; ++c)
        rows_.split(natural(values, index) + c * rows_.pixels() + rows_.natural_row(z, y), T(1),
                    image(index).field(z, y, c, field_of(component)));
    });
  }

 private:
  Image image(Index index) const { return {rows_, borders_, state_ + index * rows_.image}; }

  template <class Pointer> Pointer natural(Pointer batch, Index index) const {
    return batch + index * rows_.channels * rows_.pixels();
  }

  // Calls body(index, threads, pool). Whole images wait for nothing, so they are the tasks when
  // there are enough of them.
  template <class Body>
  void each_image(const std::vector<Index>& chosen, bool corrects, Body body) const {
    const Index within = sharing_.threads_within_an_image(threads_), images = Index(chosen.size());
    const Index waves = (images + threads_ - 1) / threads_;
    if (5 * images < 4 * waves * within) {
      ScratchPool<T> pool(rows_, corrects);
      for (const Index index : chosen) body(index, int(within), pool);
      return;
    }
    std::vector<std::unique_ptr<ScratchPool<T>>> pools(threads_);
    parallel_for(images, threads_, [&](Index task, int thread) {
      if (!pools[thread]) pools[thread] = std::make_unique<ScratchPool<T>>(rows_, corrects);
      body(chosen[task], 1, *pools[thread]);
    });
  }

  StageContext<T> context(Index index, ScratchPool<T>& pool, T* solution, int threads) const {
    return {image(index), stored_, pool, solution, threads == 1 && sharing_.fits_own_cache()};
  }

  void run(const RunOfSteps<T>& stages, int threads) const {
    if (const Index depth = sharing_.depth_in_bands(stages.count(), threads))
      Pipeline(stages, depth, threads).run_by_bands();
    else
      Pipeline(stages, sharing_.depth(threads), threads).run_by_groups();
    stages.note_the_form();
  }

  void note_term(Index index, const T* terms) const {
    std::copy_n(terms + index * kTermColumns, kTermColumns, image(index).header().term);
  }

  TermImage<T> term_image(Index index, const T* known, const T* map) const {
    return {natural(known, index), map + index * rows_.pixels()};
  }

  ResultImage<T> result_image(Index index, const double* scale, const double* low,
                              const double* high, T* out) const {
    return {natural(out, index), T(1 / scale[index]), T(low[index]), T(high[index])};
  }

  int field_of(int component) const {
    if (component == 0) return Rows::kE;
    const int axis = component - 1 + (grid_.first_axis == 2);
    return Rows::kT + (rows_.is_swapped && axis < 2 ? 1 - axis : axis);
  }

  // This also clears the guard that closes the image's last row.
  void start_header(Index index, Form form, T owed) const {
    std::fill_n(image(index).record(rows_.slabs, 0), 2 * Rows::kHeaderSize, T(0));
    image(index).header().form = form, image(index).header().owed = owed;
  }

  template <class Body> void each_row(Body body) const {
    const Index slabs = grid_.images * rows_.slabs;
    parallel_ranges(slabs, rows_.slab / 4, threads_, [&](Index from, Index to) {
      for (Index item = from; item < to; ++item)
        for (Index y = 0; y < rows_.height; ++y) body(item / rows_.slabs, item % rows_.slabs, y);
    });
  }

  Index box_rows() const {
    return (grid_.end[0] - grid_.begin[0]) * (grid_.end[1] - grid_.begin[1]);
  }

  // `place` is that of the row in one channel of the box, and `spare` has room for its fields.
  template <class Body> void each_row_in_the_box(Body body) const {
    const Index count = box_rows(), height = grid_.end[1] - grid_.begin[1];
    const Index width = grid_.end[2] - grid_.begin[2], planes = grid_.images * rows_.channels;
    parallel_ranges(planes * count, width, threads_, [&](Index from, Index to) {
      const AlignedBuffer<T> spare(rows_.channel_size);
      for (Index item = from; item < to; ++item) {
        const Index plane = item / count, row = item % count, index = plane / rows_.channels;
        Index z = grid_.begin[0] + row / height, y = grid_.begin[1] + row % height;
        if (rows_.axes == 2 || rows_.is_swapped) std::swap(z, y);
        body(image(index), index, plane % rows_.channels, z, y, row * width, spare.get());
      }
    });
  }

  void make_plain() const {
    parallel_for(grid_.images, threads_, [&](Index index, int) {
      const Image own = image(index);
      Header<T>& header = own.header();
      if (header.form == Form::kPlain) return;
      const Recast<T> recast(std::exchange(header.form, Form::kPlain), Form::kPlain, header.owed);
      for (Index z = 0; z < rows_.slabs; ++z)
        for (Index y = 0; y < rows_.height; ++y)
          for (Index c = 0; c < rows_.channels; ++c) recast(own, z, y, c, own.field(z, y, c, 0));
    });
  }

  template <int kAxes>
  void resplit_row(const Image& own, Index z, Index y, double w, double rho) const {
    SplitSite<T, kAxes> at(rows_, borders_);
    const bool isotropic = isotropic_, has_map = rows_.is_general;
    const Index map = has_map ? rows_.map_field() * rows_.pitch : 0;
    each_site(at, own, z, y, [&](T* f, T* e, T* t) TV_INLINE_LAMBDA {
      Resplit<T>::apply(at, f, e, &w, isotropic, has_map, f + map, rho, t);
    });
  }

  const Grid grid_, stored_;
  const Rows rows_;
  const Borders<T> borders_;
  const Sharing sharing_;
  const bool isotropic_;
  const int threads_;
  T* const state_;
};

}  // namespace
