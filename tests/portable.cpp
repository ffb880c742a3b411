// Solves one small problem with the CPU kernels alone, and prints the result.
#include <cstdio>

#include "cpu/bregman.hpp"
#include "math/linear.cuh"

int main() {
  const Index height = 40, width = 75, size = height * width;
  const Grid grid{1, 1, 1, {1, height, width}, {0, 0, 0}, {1, height, width}, 1, {1, 1, 1}};
  std::vector<float> f(size), u(size), relaxed(size), links(2 * size);
  std::vector<float> storage(Bregman<float>::storage_size(grid));
  for (Index i = 0; i < size; ++i) f[i] = float(i * i % 101) / 128;

  const double scale = 1, weight = 0.5;
  const BregmanPlan plan{9, 0.5, 1, 0.25};
  double totals[kMaxTotals];
  const Bregman<float> state(grid, true, 2, storage.data());
  state.load(f.data(), &scale);
  state.start(0.5);
  state.advance(&plan, &weight, totals);
  state.finish(&weight, &scale, u.data());
  launch<float, Relax<float>>(grid, nullptr, 2, nullptr, links.data(), 2.0, u.data(), f.data(), 1,
                              0, relaxed.data());
  for (const auto& values : {u, relaxed})
    for (const float value : values) std::printf("%.9g\n", value);
}
