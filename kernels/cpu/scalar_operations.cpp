// Every operation on single pixels: for the ends of rows, and for operations that gather.
#include <math.h>

#include "operations.hpp"
#include "visit.hpp"

namespace {

template <class T, class Op> constexpr ScalarOperation entry(const char* name) {
  typedef Visitor<T, Op, Site<T, T, Op::kFlat>> OnPixels;
  return {name, OnPixels::kLetters, Op::kTotals, Op::kMaxima, OnPixels::visit};
}

#define TV_ENTRY(Op) entry<T, Op<T>>(#Op),
template <class T> constexpr ScalarOperation kTable[] = {TV_CPU_OPERATIONS(TV_ENTRY){}};

}  // namespace

const ScalarOperation* scalar_operations(int type) { return type ? kTable<double> : kTable<float>; }
