// Compressed sparse rows. The grid is one line with a pixel per matrix row.
#pragma once
#include "site.cuh"

// out = keep base + sign A x. `base` is not read when keep is 0.
template <class T> struct SparseProduct : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const int* starts, const int* columns, const T* entries,
                              Index width, double sign, const T* x, double keep, const T* base,
                              T* out) {
    TV_EACH_CHANNEL(c) {
      T sum = 0;
      for (int k = starts[at.pixel]; k < starts[at.pixel + 1]; ++k)
        sum += entries[k] * x[c * width + columns[k]];
      out[at.value(c)] = T(sign) * sum + (keep != 0 ? T(keep) * base[at.value(c)] : T(0));
    }
  }
};

// Gauss-Seidel in place on the rows order[box]. They have one colour, so none reads another.
template <class T> struct SparseRelax : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const int* starts, const int* columns, const T* entries,
                              const int* order, const T* rhs, T* x) {
    const int row = order[at.pixel];
    TV_EACH_CHANNEL(c) {
      T* const channel = x + c * at.pixels;
      T sum = rhs[c * at.pixels + row], diagonal = 1;
      for (int k = starts[row]; k < starts[row + 1]; ++k) {
        if (columns[k] == row) diagonal = entries[k];
        else sum -= entries[k] * channel[columns[k]];
      }
      channel[row] = sum / diagonal;
    }
  }
};
