#include <math.h>

#include <algorithm>
#include <vector>

#include "launch.hpp"
#include "threads.hpp"
#include "totals.hpp"

namespace {

// An instruction's work on one image, as parts that can run in any order.
class Parts {
 public:
  explicit Parts(const Instruction& instruction)
      : job_(instruction), grid_(instruction.grid), width_(grid_.end[2] - grid_.begin[2]),
        height_(grid_.end[1] - grid_.begin[1]), rows_((grid_.end[0] - grid_.begin[0]) * height_),
        runs_per_row_((width_ + kRunLength - 1) / kRunLength),
        // A part is a tile, one run of a long row, or as many short rows as make up a run.
        rows_per_part_(std::max<Index>(1, kRunLength / std::max<Index>(1, width_))),
        count(job_.tiled ? job_.tiled->count(grid_)
                         : (rows_ + rows_per_part_ - 1) / rows_per_part_ * runs_per_row_),
        totals(job_.tiled ? job_.tiled->totals : job_.scalar->totals),
        maxima(!job_.tiled && job_.scalar->maxima) {}

  Index values_in_each() const { return rows_ * width_ * grid_.channels / std::max<Index>(count, 1); }
  bool is_active(Index image) const { return !job_.active || job_.active[image]; }

  void run(Index image, Index part, double* sums) const {
    std::fill_n(sums, totals, no_total(maxima));
    if (!is_active(image)) return;
    if (job_.tiled) return job_.tiled->visit(grid_, image, part, sums, job_.arguments);
    const Index from = grid_.begin[2] + part % runs_per_row_ * kRunLength;
    const Index to = std::min(from + kRunLength, grid_.end[2]);
    const Index first = part / runs_per_row_ * rows_per_part_;
    for (Index row = first; row < std::min(rows_, first + rows_per_part_); ++row)
      visit_row({image, grid_.begin[0] + row / height_, grid_.begin[1] + row % height_, from, to},
                sums);
  }

  // Writes an image's results, from sums_of(part).
  template <class Sums> void merge(Index image, Sums sums_of) const {
    double found[kMaxTotals];
    std::fill_n(found, totals, no_total(maxima));
    for (Index part = 0; part < count; ++part) {
      const double* const sums = sums_of(part);
      for (int k = 0; k < totals; ++k) found[k] = merged(maxima, found[k], sums[k]);
    }
    if (job_.results) std::copy_n(found, totals, job_.results + image * totals);
  }

 private:
  void visit_row(const Run& row, double* sums) const {
    const auto visit = [&](Visit some, Index from, Index to) {
      if (from < to) some(grid_, {row.image, row.z, row.y, from, to}, sums, job_.arguments);
    };
    const PackedOperation& packed = *job_.packed;
    const Visit on_packs = grid_.channels == 1 ? packed.one_channel : packed.any_channels;
    const Visit on_pixels = job_.scalar->visit;
    const Index first = std::max(row.from, grid_.reach);
    const Index inside = std::min(row.to, grid_.size[2] - grid_.reach) - first;
    if (!on_packs || inside < packed.lanes) return visit(on_pixels, row.from, row.to);
    const Index last = first + (inside & -packed.lanes);
    visit(on_pixels, row.from, first);
    visit(on_packs, first, last);
    visit(on_pixels, last, row.to);
  }

  const Instruction& job_;
  const Grid& grid_;
  const Index width_, height_, rows_, runs_per_row_, rows_per_part_;

 public:
  const Index count;
  const int totals;
  const bool maxima;
};

// An image that runs a whole program on one thread stays in its cache, and waits for no other.
bool goes_image_by_image(const Instruction& first, int threads) {
  constexpr Index kFewestValuesToShare = 1 << 15;
  const Grid& grid = first.grid;
  if (grid.size[0] * grid.size[1] * grid.size[2] * grid.channels < kFewestValuesToShare) return true;
  const Index live =
      grid.images - (first.active ? std::count(first.active, first.active + grid.images, 0) : 0);
  const Index waves = (live + threads - 1) / threads;
  return 5 * live >= 4 * waves * threads;
}

}  // namespace

void launch(const Instruction& instruction, int threads) {
  const Parts parts(instruction);
  const Index images = instruction.grid.images;
  std::vector<double> sums(images * parts.count * parts.totals);
  parallel_ranges(images * parts.count, parts.values_in_each(), threads,
                  [&](Index first, Index last) {
    for (Index item = first; item < last; ++item)
      parts.run(item / parts.count, item % parts.count, sums.data() + item * parts.totals);
  });
  for (Index image = 0; image < images && instruction.results; ++image)
    parts.merge(image, [&](Index part) { return &sums[(image * parts.count + part) * parts.totals]; });
}

void run_program(const Instruction* program, Index count, int threads) {
  if (count == 0) return;
  if (!goes_image_by_image(program[0], threads)) {
    for (Index step = 0; step < count; ++step) launch(program[step], threads);
    return;
  }
  std::vector<Parts> steps;
  steps.reserve(count);
  for (Index step = 0; step < count; ++step) steps.emplace_back(program[step]);
  parallel_for(program[0].grid.images, threads, [&](Index image, int) {
    double sums[kMaxTotals];
    for (const Parts& parts : steps)
      if (parts.is_active(image))
        parts.merge(image, [&](Index part) { return parts.run(image, part, sums), sums; });
  });
}
