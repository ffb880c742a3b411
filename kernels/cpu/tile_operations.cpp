// Every operation on tiles. This is compiled once for each instruction set.
#include <vector>

#include "tile.hpp"
#include "routine.hpp"
#include "math/operations.cuh"

namespace {

// It grows to the largest tile that this thread has had. What is stale in it is never used.
template <class T> T* memory_for(Index values) {
  thread_local std::vector<Pack<T>> packs;
  const size_t count = size_t(values / Pack<T>::kCount + 1);
  if (packs.size() < count) packs.resize(count, T(0));
  return reinterpret_cast<T*>(packs.data());
}

template <class T, class Op, class Apply = decltype(&Op::template apply<PackTile<T, 2, false>>)>
struct TileVisitor;

template <class T, class Op, class Tile, class... Parameters>
struct TileVisitor<T, Op, void (*)(Tile&, Parameters...)> {
  static constexpr TiledOperation named(const char* name) {
    return {name, kSignature<Parameters...>, Op::kTotals, count, visit};
  }

 private:
  // Calls body(axes, has_one_channel), each as a constant for a template.
  template <class Body> static TV_INLINE auto with_variant(const Grid& grid, Body body) {
    const std::integral_constant<int, 2> two;
    if constexpr (Op::kOnlyImages) {
      return grid.channels == 1 ? body(two, std::true_type()) : body(two, std::false_type());
    } else {
      if (grid.first_axis == 1) return body(two, std::false_type());
      if (grid.first_axis == 0) return body(std::integral_constant<int, 3>(), std::false_type());
      return body(std::integral_constant<int, 1>(), std::false_type());
    }
  }

  static Index count(const Grid& grid) {
    return with_variant(grid, [&](auto axes, auto) {
      const TileShape<T, axes()> shape(grid, Op::template kFields<axes()>);
      return TilePlace<T, axes(), false>::count(grid, shape.sides);
    });
  }

  static void visit(const Grid& grid, Index image, Index number, double* totals,
                    const Argument* arguments) {
    [[maybe_unused]] const FlushDenormals flush;
    with_variant(grid, [&](auto axes, auto has_one_channel) {
      run<axes(), has_one_channel()>(grid, image, number, totals, arguments,
                                     std::index_sequence_for<Parameters...>());
    });
  }

  template <int kAxes, bool kOneChannel, std::size_t... i>
  static TV_APART void run(const Grid& grid, Index image, Index number, double* totals,
                           const Argument* arguments, std::index_sequence<i...>) {
    const TileShape<T, kAxes> shape(grid, Op::template kFields<kAxes>);
    T* const memory = memory_for<T>(Index(shape.field) * Op::template kFields<kAxes>);
    PackTile<T, kAxes, kOneChannel> tile(grid, image, number, shape, memory);
    Op::apply(tile, unpacked<Parameters>(arguments[i])...);
    TV_UNROLL for (int k = 0; k < Op::kTotals; ++k) {
      T lanes[Pack<T>::kCount];
      tile.total[k].store(lanes);
      for (const T lane : lanes) totals[k] += lane;
    }
  }
};

#define TV_ENTRY(Op) TileVisitor<T, Op<T>>::named(#Op),
template <class T> constexpr TiledOperation kTable[] = {TV_TILE_OPERATIONS(TV_ENTRY){}};

}  // namespace

const TiledOperation* tiled_operations(int type) { return type ? kTable<double> : kTable<float>; }
