// Runs a per-pixel operation over a batch: packs inside each row, single pixels at its ends.
#pragma once
#include <array>
#include <limits>
#include <vector>

#include "pack.hpp"
#include "threads.hpp"
#include "math/site.cuh"

namespace {

// Lanes accumulate in the working type over at most this many pixels, then pass to float64.
constexpr Index kRunLength = 1024;

template <class Op> struct Totals {
  static constexpr double kStart = Op::kMaxima ? -std::numeric_limits<double>::infinity() : 0;
  std::array<double, Op::kTotals> value;

  Totals() { value.fill(kStart); }

  void take(int k, double term) {
    value[k] = Op::kMaxima ? std::max(value[k], term) : value[k] + term;
  }
  void take(const Totals& other) {
    for (int k = 0; k < Op::kTotals; ++k) take(k, other.value[k]);
  }

  template <class T, class S> static TV_INLINE void begin_run(S& at) {
    for (int k = 0; k < Op::kTotals; ++k) at.total[k] = T(kStart);
  }
  template <class T, class S> TV_INLINE void end_run(const S& at) {
    typedef Lanes<typename S::Value> L;
    TV_UNROLL for (int k = 0; k < Op::kTotals; ++k) {
      T lanes[L::kCount];
      L::store(lanes, at.total[k]);
      double run = kStart;
      for (const T lane : lanes) run = Op::kMaxima ? std::max<double>(run, lane) : run + lane;
      take(k, run);
    }
  }
};

template <class T, class Op, class S, class... Arguments>
void visit_run(const Grid& grid, Index image, Index z, Index y, Index from, Index to,
               Totals<Op>& totals, Arguments... arguments) {
  S at(grid, image, z, y, from);
  totals.template begin_run<T>(at);
  for (; at.position[2] < to; at.advance()) Op::apply(at, arguments...);
  totals.template end_run<T>(at);
}

template <class T, class Op, class... Arguments>
void visit_row(const Grid& grid, Index image, Index z, Index y, Index from, Index to,
               Totals<Op>& totals, Arguments... arguments) {
  const auto singly = [&](Index first, Index last) {
    if (first < last)
      visit_run<T, Op, Site<T, T>>(grid, image, z, y, first, last, totals, arguments...);
  };
  if constexpr (Op::kVectorise) {
    constexpr Index kLanes = Pack<T>::kCount;
    const Index first = std::max(from, grid.reach);
    const Index last = first + (std::min(to, grid.size[2] - grid.reach) - first) / kLanes * kLanes;
    if (first < last) {
      const auto packed = grid.channels == 1
                              ? visit_run<T, Op, Site<T, Pack<T>, true>, Arguments...>
                              : visit_run<T, Op, Site<T, Pack<T>>, Arguments...>;
      singly(from, first);
      packed(grid, image, z, y, first, last, totals, arguments...);
      from = last;
    }
  }
  singly(from, to);
}

// Runs depend on the image's shape alone and are added in order, so totals have the same bits
// for any thread count. `active` may be null; `results` has kTotals entries per image.
template <class T, class Op, class... Arguments>
void launch(const Grid& grid, const unsigned char* active, int threads, double* results,
            Arguments... arguments) {
  const Index width = grid.end[2] - grid.begin[2], height = grid.end[1] - grid.begin[1];
  const Index runs_per_row = (width + kRunLength - 1) / kRunLength;
  const Index rows = (grid.end[0] - grid.begin[0]) * height;
  // A block is one run of a long row, or as many short rows as make up a run.
  const Index rows_per_block = std::max<Index>(1, kRunLength / std::max<Index>(1, width));
  const Index blocks = (rows + rows_per_block - 1) / rows_per_block * runs_per_row;
  const Index block_size = std::min(rows, rows_per_block) * std::min(width, kRunLength);
  std::vector<Totals<Op>> partial(Op::kTotals ? grid.images * blocks : 0);

  parallel_ranges(grid.images * blocks, block_size * grid.channels, threads,
                  [&](Index first, Index last) {
    for (Index item = first; item < last; ++item) {
      const Index image = item / blocks, block = item % blocks;
      if (active && !active[image]) continue;
      const Index from = grid.begin[2] + block % runs_per_row * kRunLength;
      const Index to = std::min(from + kRunLength, grid.end[2]);
      const Index first_row = block / runs_per_row * rows_per_block;
      Totals<Op> totals;
      for (Index row = first_row; row < std::min(rows, first_row + rows_per_block); ++row)
        visit_row<T, Op>(grid, image, grid.begin[0] + row / height, grid.begin[1] + row % height,
                         from, to, totals, arguments...);
      if (Op::kTotals) partial[item] = totals;
    }
  });

  for (Index image = 0; Op::kTotals && image < grid.images; ++image) {
    Totals<Op> totals;
    for (Index block = 0; block < blocks; ++block) totals.take(partial[image * blocks + block]);
    std::copy(totals.value.begin(), totals.value.end(), results + image * Op::kTotals);
  }
}

}  // namespace
