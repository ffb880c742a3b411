// The functions of a split Bregman state. This is compiled once for each instruction set.
#include "bregman.hpp"
#include "routine.hpp"

namespace {

template <class T, auto kMember> struct Member;

template <class T, class... Parameters, void (Bregman<T>::*kMember)(Parameters...) const>
struct Member<T, kMember> {
  static constexpr StateFunction named(const char* name) {
    return {name, kSignature<T*, Parameters...>, call};
  }

  static void call(const Grid& grid, StateKind kind, int threads, const Argument* arguments) {
    const Bregman<T> state(grid, kind.isotropic, kind.general, threads, unpacked<T*>(arguments[0]));
    unpack(state, arguments + 1, std::index_sequence_for<Parameters...>());
  }

  template <std::size_t... i>
  static void unpack(const Bregman<T>& state, const Argument* rest, std::index_sequence<i...>) {
    (state.*kMember)(unpacked<Parameters>(rest[i])...);
  }
};

#define TV_ENTRY(name) Member<T, &Bregman<T>::name>::named(#name)
template <class T> constexpr StateFunction kTable[] = {
    TV_ENTRY(load),    TV_ENTRY(reload), TV_ENTRY(load_terms), TV_ENTRY(put),
    TV_ENTRY(advance), TV_ENTRY(finish), TV_ENTRY(resplit),    TV_ENTRY(read), {}};

}  // namespace

const StateFunction* state_functions(int type) { return type ? kTable<double> : kTable<float>; }

Index state_size(int type, const Grid& grid, bool general) {
  return (type ? Bregman<double>::storage_size : Bregman<float>::storage_size)(grid, general);
}
