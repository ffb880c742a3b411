// Finding the slices of an image that hold nothing new: repeats, and constant padding.
#pragma once
#include "site.cuh"

constexpr int kRepeats = 1, kIsConstant = 2;

// A flag for each slice across z, then y, then x, which together are the grid's x. A slice repeats
// if it equals the one before, and is constant if each channel has one value in it. NaN equals NaN.
// The first difference ends a comparison, so noise costs a few loads for each slice.
//
// The total is the sum over the axes of the share of slices that repeat, and 1 for each slice at
// an end that is constant or repeated. It spares the host from reading the flags of most images.
template <class T> struct CompareSlices : Operation {
  static constexpr bool kVectorise = false;
  static constexpr int kTotals = 1;
  template <class S>
  static TV_INLINE void apply(S& at, const T* values, int channels, Index depth, Index height,
                              Index width, int* flags) {
    const Index plane = height * width, pixels = depth * plane;
    Index place = at.position[2];
    // Along the slice's axis, and then along the two that it spans.
    Index length = depth, step = plane, rows = height, row_step = width;
    Index columns = width, column_step = 1;
    if (place >= depth + height) {
      place -= depth + height, length = width, step = 1;
      rows = depth, row_step = plane, columns = height, column_step = width;
    } else if (place >= depth) {
      place -= depth, length = height, step = width, rows = depth, row_step = plane;
    }

    int found = (place > 0 ? kRepeats : 0) | (length > 1 && length < pixels ? kIsConstant : 0);
    TV_ROLLED for (int c = 0; found && c < channels; ++c) {
      const T* const first = values + (at.image * channels + c) * pixels + place * step;
      TV_ROLLED for (Index y = 0; found && y < rows; ++y) {
        TV_ROLLED for (Index x = 0; found && x < columns; ++x) {
          const T* const here = first + y * row_step + x * column_step;
          if ((found & kRepeats) && differ(*here, here[-step])) found &= ~kRepeats;
          if (differ(*here, *first)) found &= ~kIsConstant;
        }
      }
    }
    flags[at.shared()] = found;

    const bool is_last = place == length - 1;
    if (found & kRepeats) at.total[0] += place == 1 || is_last ? T(1) : 1 / T(length);
    if ((found & kIsConstant) && (place == 0 || is_last)) at.total[0] += T(1);
  }

 private:
  static TV_INLINE bool differ(T a, T b) { return a != b && (a == a || b == b); }
};
