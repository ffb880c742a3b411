// Solves one small problem with the CPU kernels alone, and prints the result.
#include <cstdio>

#include "cpu/bregman.hpp"
#include "cpu/launch.hpp"
#include "cpu/visit.hpp"
#include "math/linear.cuh"

int main() {
  const Index height = 40, width = 75, size = height * width;
  const Grid grid{1, 1, 1, {1, height, width}, {0, 0, 0}, {1, height, width}, 1, {1, 1, 1}};
  std::vector<float> f(size), u(size), relaxed(size), links(2 * size);
  std::vector<float> storage(Bregman<float>::storage_size(grid, false));
  for (Index i = 0; i < size; ++i) f[i] = float(i * i % 101) / 128;

  const double scale = 1, weight = 0.5, low = 0, high = 1, plan[] = {9, 0.5, 1, 0.25, 0.125, 4};
  double totals[kMaxTotals];
  const Bregman<float> state(grid, true, false, 2, storage.data());
  const int is_rough = 0;
  state.advance(true, f.data(), &scale, 0.5, plan, &weight, &is_rough, totals);
  state.finish(&weight, &scale, &low, &high, u.data());

  const Visit on_pixels = Visitor<float, Relax<float>, Site<float, float>>::visit;
  const Visit on_packs = Visitor<float, Relax<float>, Site<float, Pack<float>>>::visit;
  Argument arguments[7];
  arguments[0].pointer = links.data();
  arguments[1].real = 2;
  arguments[2].pointer = u.data();
  arguments[3].pointer = f.data();
  arguments[4].integer = 1;
  arguments[5].integer = 0;
  arguments[6].pointer = relaxed.data();
  launch({"Relax", "", 0, false, on_pixels}, {Pack<float>::kCount, on_packs, on_packs}, grid,
         nullptr, 2, nullptr, arguments);
  for (const auto& values : {u, relaxed})
    for (const float value : values) std::printf("%.9g\n", value);
}
