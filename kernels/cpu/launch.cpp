#include <math.h>

#include <vector>

#include "launch.hpp"
#include "threads.hpp"
#include "totals.hpp"

namespace {

void visit_row(const ScalarOperation& scalar, const PackedOperation& packed, const Grid& grid,
               const Run& row, double* totals, const Argument* arguments) {
  const auto visit = [&](Visit part, Index from, Index to) {
    if (from < to) part(grid, {row.image, row.z, row.y, from, to}, totals, arguments);
  };
  const Visit on_packs = grid.channels == 1 ? packed.one_channel : packed.any_channels;
  const Index first = std::max(row.from, grid.reach);
  const Index inside = std::min(row.to, grid.size[2] - grid.reach) - first;
  if (!on_packs || inside < packed.lanes) return visit(scalar.visit, row.from, row.to);
  const Index last = first + (inside & -packed.lanes);
  visit(scalar.visit, row.from, first);
  visit(on_packs, first, last);
  visit(scalar.visit, last, row.to);
}

}  // namespace

void launch(const ScalarOperation& scalar, const PackedOperation& packed, const Grid& grid,
            const unsigned char* active, int threads, double* results, const Argument* arguments) {
  const Index width = grid.end[2] - grid.begin[2], height = grid.end[1] - grid.begin[1];
  const Index runs_per_row = (width + kRunLength - 1) / kRunLength;
  const Index rows = (grid.end[0] - grid.begin[0]) * height;
  // A block is one run of a long row, or as many short rows as make up a run.
  const Index rows_per_block = std::max<Index>(1, kRunLength / std::max<Index>(1, width));
  const Index blocks = (rows + rows_per_block - 1) / rows_per_block * runs_per_row;
  const Index block_size = std::min(rows, rows_per_block) * std::min(width, kRunLength);
  const int count = scalar.totals;
  std::vector<double> partial(grid.images * blocks * count, no_total(scalar.maxima));

  parallel_ranges(grid.images * blocks, block_size * grid.channels, threads,
                  [&](Index first, Index last) {
    for (Index item = first; item < last; ++item) {
      const Index image = item / blocks, block = item % blocks;
      if (active && !active[image]) continue;
      const Index from = grid.begin[2] + block % runs_per_row * kRunLength;
      const Index to = std::min(from + kRunLength, grid.end[2]);
      const Index first_row = block / runs_per_row * rows_per_block;
      for (Index row = first_row; row < std::min(rows, first_row + rows_per_block); ++row) {
        const Run run{image, grid.begin[0] + row / height, grid.begin[1] + row % height, from, to};
        visit_row(scalar, packed, grid, run, partial.data() + item * count, arguments);
      }
    }
  });

  for (Index image = 0; image < grid.images; ++image) {
    for (int k = 0; k < count; ++k) {
      double total = no_total(scalar.maxima);
      for (Index block = image * blocks; block < (image + 1) * blocks; ++block)
        total = merged(scalar.maxima, total, partial[block * count + k]);
      results[image * count + k] = total;
    }
  }
}
