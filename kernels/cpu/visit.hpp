// The loop of one operation over one run, on single pixels or on packs.
#pragma once
#include "routine.hpp"
#include "totals.hpp"

template <class T, class Op, class S, class Apply = decltype(&Op::template apply<S>)>
struct Visitor;

template <class T, class Op, class S, class... Parameters>
struct Visitor<T, Op, S, void (*)(S&, Parameters...)> {
  static constexpr const char* kLetters = kSignature<Parameters...>;

  static void visit(const Grid& grid, const Run& run, double* totals, const Argument* arguments) {
    unpack(grid, run, totals, arguments, std::index_sequence_for<Parameters...>());
  }

 private:
  template <std::size_t... i>
  static TV_INLINE void unpack(const Grid& grid, const Run& run, double* totals,
                               const Argument* arguments, std::index_sequence<i...>) {
    loop(grid, run, totals, unpacked<Parameters>(arguments[i])...);
  }

  static TV_INLINE void loop(const Grid& grid, const Run run, double* totals,
                             Parameters... parameters) {
    S at(grid, run.image, run.z, run.y, run.from);
    begin_run<T, Op>(at);
    // The compiler then knows which axes there are.
    if (Op::kHot && at.first_axis == 0) along(at, 0, run.to, parameters...);
    else if (Op::kHot && at.first_axis == 1) along(at, 1, run.to, parameters...);
    else along(at, Op::kHot ? 2 : at.first_axis, run.to, parameters...);
    end_run<T, Op>(at, totals);
  }

  static TV_INLINE void along(S& at, int first_axis, Index end, Parameters... parameters) {
    at.first_axis = first_axis;
    for (; at.position[2] < end; at.advance()) Op::apply(at, parameters...);
  }
};
