// A sequence of operations on small grids, in one launch. Each image has one block, so a barrier is
// all that an operation needs to see what the last one wrote.
#include "cuda/tiles.cu"

constexpr int kMostArguments = 16;

// backends/cuda/program.py writes these. An argument lies at the start of its eight bytes.
struct Instruction {
  Grid grid;
  // The place of its operation among the kernel's.
  Index operation;
  // Either may be null.
  const unsigned char* active;
  double* totals;
  Index arguments[kMostArguments];
};

// Calls body with the arguments that it has been given, and then with those of these types.
template <class... Parameters> struct Unpack {
  template <class Body, class... Given>
  static TV_INLINE void into(Body body, const Index*, Given... given) {
    body(given...);
  }
};

template <class First, class... Rest> struct Unpack<First, Rest...> {
  template <class Body, class... Given>
  static TV_INLINE void into(Body body, const Index* next, Given... given) {
    First value;
    memcpy(&value, next, sizeof value);
    Unpack<Rest...>::into(body, next + 1, given..., value);
  }
};

template <class Op, int kAxes, bool kOneChannel, class... Parameters> struct OnPixels {
  static_assert(Op::kTotals == 0, "a program cannot wait for totals");
  template <class T> static TV_INLINE void run(const Instruction& job, TileMemory<T>&) {
    const auto visit = [&](auto... arguments) {
      visit_pixels<T, Op, kAxes, kOneChannel>(job.grid, blockIdx.x, 0, 1, true, nullptr, arguments...);
    };
    Unpack<Parameters...>::into(visit, job.arguments);
  }
};

template <class Op, int kAxes, bool kOneChannel, class... Parameters> struct OnTiles {
  template <class T> static TV_INLINE void run(const Instruction& job, TileMemory<T>& memory) {
    double* const totals = job.totals ? job.totals + Index(blockIdx.x) * Op::kTotals : nullptr;
    const auto visit = [&](auto... arguments) {
      visit_tiles<T, Op, kAxes, kOneChannel>(job.grid, blockIdx.x, 0, 1, true, memory, totals,
                                             arguments...);
    };
    Unpack<Parameters...>::into(visit, job.arguments);
  }
};

template <class T, class... Operations>
TV_INLINE void run_program(const Instruction* program, int count) {
  __shared__ TileMemory<T> memory;
  TV_ROLLED for (const Instruction* job = program; job < program + count; ++job) {
    if (job->active && !job->active[blockIdx.x]) continue;
    Index place = 0;
    ((place++ == job->operation ? Operations::run(*job, memory) : void()), ...);
    __syncthreads();
  }
}
