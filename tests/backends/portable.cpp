// Solves one small problem with the CPU kernels alone, and prints the result.
#include <cstdio>

#include "cpu/bregman.hpp"
#include "cpu/launch.hpp"
#include "cpu/tile.hpp"
#include "cpu/visit.hpp"
#include "math/basic.cuh"
#include "math/linear.cuh"

int main() {
  const Index height = 40, width = 75, size = height * width;
  const Grid grid{1, 1, 1, {1, height, width}, {0, 0, 0}, {1, height, width}, 1, {1, 1, 1}};
  std::vector<float> f(size), u(size), relaxed(size), halved(size), links(2 * size);
  std::vector<float> storage(Bregman<float>::storage_size(grid, false));
  for (Index i = 0; i < size; ++i) f[i] = float(i * i % 101) / 128;

  const double scale = 1, weight = 0.5, low = 0, high = 1, plan[] = {9, 0.5, 1, 0.25, 0.125, 4};
  double totals[kMaxTotals];
  const Bregman<float> state(grid, true, false, 2, storage.data());
  const int is_rough = 0;
  int is_written = 0;
  state.advance(f.data(), &scale, 0.5, nullptr, nullptr, nullptr, plan, &weight, &is_rough, totals,
                &low, &high, u.data(), &is_written);

  const Visit on_pixels = Visitor<float, Combine<float>, Site<float, float>>::visit;
  const Visit on_packs = Visitor<float, Combine<float>, Site<float, Pack<float>>>::visit;
  const ScalarOperation scalar = {"Combine", "", 0, false, on_pixels};
  const PackedOperation packed = {Pack<float>::kCount, on_packs, on_packs};
  Instruction combine = {&scalar, &packed, nullptr, grid, nullptr, nullptr, {}};
  combine.arguments[0].real = combine.arguments[2].real = 0.5;
  combine.arguments[1].pointer = u.data();
  combine.arguments[3].pointer = f.data();
  combine.arguments[4].pointer = halved.data();
  launch(combine, 2);

  const TileShape<float, 2> shape(grid, Relax<float>::kFields<2>);
  std::vector<float> memory(shape.field * Relax<float>::kFields<2>);
  for (Index number = 0; number < PackTile<float, 2, false>::count(grid, shape.sides); ++number) {
    PackTile<float, 2, false> tile(grid, 0, number, shape, memory.data());
    Relax<float>::apply(tile, links.data(), 2, u.data(), f.data(), 0, 1, 1, relaxed.data());
  }
  for (const auto& values : {u, halved, relaxed})
    for (const float value : values) std::printf("%.9g\n", value);
}
