// How the bindings call a kernel without knowing its type.
//
// Only the kernels are templates, and only those that use SIMD packs are compiled for each
// instruction set. The bindings, the launcher and the thread pool are plain code, compiled once.
#pragma once
#include <type_traits>
#include <utility>

#include "math/site.cuh"

union Argument {
  double real;
  Index integer;
  void* pointer;
};

// A signature has a letter for each parameter. Arrays have the letter of their type: lower case if
// they are only read. 'r' is a real number and 'n' an integer.
template <class Parameter> constexpr char letter_of() {
  if constexpr (std::is_pointer_v<Parameter>) {
    typedef std::remove_pointer_t<Parameter> Entry;
    typedef std::remove_const_t<Entry> Plain;
    const char letter = std::is_same_v<Plain, float>    ? 'f'
                        : std::is_same_v<Plain, double> ? 'd'
                        : std::is_same_v<Plain, int>    ? 'i'
                                                        : 'b';
    return std::is_const_v<Entry> ? letter : char(letter - 'a' + 'A');
  } else {
    return std::is_floating_point_v<Parameter> ? 'r' : 'n';
  }
}

template <class... Parameters> constexpr char kSignature[] = {letter_of<Parameters>()..., '\0'};

template <class Parameter> TV_INLINE Parameter unpacked(Argument argument) {
  if constexpr (std::is_pointer_v<Parameter>) return static_cast<Parameter>(argument.pointer);
  else if constexpr (std::is_floating_point_v<Parameter>) return argument.real;
  else return Parameter(argument.integer);
}

// Some consecutive pixels of one row.
struct Run {
  Index image, z, y, from, to;
};

// Applies an operation to a run, and merges its totals into `totals`.
typedef void (*Visit)(const Grid&, const Run&, double* totals, const Argument*);

struct ScalarOperation {
  const char *name, *signature;
  int totals;
  bool maxima;
  Visit visit;
};

// Both are null for an operation that gathers.
struct PackedOperation {
  Index lanes;
  Visit one_channel, any_channels;
};

struct TiledOperation {
  const char *name, *signature;
  int totals;
  // The tiles of an image, and the operation on one of them, which adds to `totals`.
  Index (*count)(const Grid&);
  void (*visit)(const Grid&, Index image, Index tile, double* totals, const Argument*);
};

struct StateKind {
  bool isotropic, general;
};

// A function of a split Bregman state, which lives in the array that is its first argument.
struct StateFunction {
  const char *name, *signature;
  void (*call)(const Grid&, StateKind, int threads, const Argument*);
};

// Each has one table for float32 (0) and one for float64 (1). Operations are in the order of
// TV_CPU_OPERATIONS, and a null name ends a list.
const ScalarOperation* scalar_operations(int type);
const PackedOperation* packed_operations(int type);
const TiledOperation* tiled_operations(int type);
const StateFunction* state_functions(int type);
// The values of storage that a batch's state needs.
Index state_size(int type, const Grid& grid, bool general);
