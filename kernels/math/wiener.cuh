// The Wiener filter on sliding DCT blocks: their transform along one axis, and the shrinkage.
#pragma once
#include "site.cuh"

constexpr int kFilters = 8, kWienerGains = 3;

// From (image, sample, x) to (image, x, output), so that the next axis comes first. Each y makes
// kFilters outputs from the `places` from its start on, by the weights of row y % period.
template <class T> struct FilterBank : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const int* starts, const int* places, const T* weights,
                              int period, int samples, int outputs, const T* in, T* out) {
    typedef typename S::Value V;
    constexpr int kLanes = Lanes<V>::kCount;
    const Index taps = at.channels(), width = at.size[2], x = at.position[2];
    const int group = int(at.position[1]);
    places += starts[group], weights += group % period * taps * kFilters;
    in += at.image * samples * width + x;
    V sums[kFilters];
    TV_UNROLL for (int k = 0; k < kFilters; ++k) sums[k] = T(0);
    TV_EACH_CHANNEL(tap) {
      const V input = at.load(in, places[tap] * width);
      TV_UNROLL for (int k = 0; k < kFilters; ++k) sums[k] += weights[tap * kFilters + k] * input;
    }

    T block[kFilters * kLanes];
    TV_UNROLL for (int k = 0; k < kFilters; ++k) at.store(block, k * kLanes, sums[k]);
    out += (at.image * width + x) * outputs + group * kFilters;
    const int left = outputs - group * kFilters;
    if (left >= kFilters) return store_transposed<kLanes>(block, kFilters, outputs, out);
    store_transposed<kLanes>(block, left, outputs, out);
  }

 private:
  template <int kLanes>
  static TV_INLINE void store_transposed(const T* block, int count, Index stride, T* out) {
    for (int lane = 0; lane < kLanes; ++lane) {
      TV_UNROLL for (int k = 0; k < kFilters; ++k) {
        if (k < count) out[lane * stride + k] = block[k * kLanes + lane];
      }
    }
  }
};

// What a mixture of Wiener gains removes: out = data sum(share N / (pilot^2 + N)), for the noise
// N = level spectrum strength. Blocks are `depth` planes of `height` rows. `level` has one row for
// each row of blocks, and `spectrum` and `strengths` have the rows of a single one. So many `tiles`
// in a row have the same spectrum and shares.
template <class T> struct WienerResidual : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* data, const T* pilot, const T* level,
                              const T* spectrum, const T* strengths, const T* shares, int tiles,
                              int depth, int height, T* out) {
    typedef typename S::Value V;
    const int z = int(at.position[0]), y = int(at.position[1]);
    const Index width = at.size[2], x = at.position[2], frequencies = depth * height * width;
    const Index frequency = (z % depth * height + y % height) * width + x;
    const Index block = (z / depth * (int(at.size[1]) / height) + y / height) * width + x;
    const Index blocks = int(at.size[0] * at.size[1]) / (depth * height) * width;
    TV_EACH_CHANNEL(c) {
      const Index of_image = int(at.image) / tiles * at.channels() + c;
      const V variance = at.load(level, (at.image * at.channels() + c) * blocks + block) *
                         at.load(spectrum, of_image * frequencies + frequency);
      const V signal = square(at.load(pilot, at.value(c))) + T(1e-30);
      V removed = T(0);
      TV_UNROLL for (int k = 0; k < kWienerGains; ++k) {
        const V noise = variance * at.load(strengths, k * frequencies + frequency);
        removed += shares[of_image * kWienerGains + k] * noise / (signal + noise);
      }
      at.store(out, at.value(c), removed * at.load(data, at.value(c)));
    }
  }
};
