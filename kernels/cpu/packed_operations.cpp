// Every operation on SIMD packs. This is compiled once for each instruction set.
#include "pack.hpp"
#include "operations.hpp"
#include "visit.hpp"

namespace {

template <class T, class Op> constexpr PackedOperation entry() {
  if constexpr (Op::kVectorise) {
    // A loop over one channel is slow unless the compiler knows of it.
    return {Pack<T>::kCount, Visitor<T, Op, Site<T, Pack<T>, true>>::visit,
            Visitor<T, Op, Site<T, Pack<T>, Op::kFlat>>::visit};
  } else {
    return {1, nullptr, nullptr};
  }
}

#define TV_ENTRY(Op) entry<T, Op<T>>(),
template <class T> constexpr PackedOperation kTable[] = {TV_CPU_OPERATIONS(TV_ENTRY)};

}  // namespace

const PackedOperation* packed_operations(int type) { return type ? kTable<double> : kTable<float>; }
