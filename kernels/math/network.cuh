// The layers of a small network on sets. Arrays are (set, row, feature, member), where the members
// of a set fill rows of the same width. Every sum has a fixed order.
#pragma once
#include "site.cuh"
#include "team.cuh"

constexpr int kOutputsAtOnce = 8, kHeads = 4;

// out = bias + weights' in, either rectified or added to `out` itself. The grid's channels are the
// inputs, and each y makes kOutputsAtOnce outputs. Set i has the bias at i bias_stride.
template <class T> struct Dense : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const T* in, const T* weights, const T* bias, int bias_stride,
                              int rectify, int accumulate, T* out) {
    typedef typename S::Value V;
    const Index width = at.size[2], outputs = at.size[1] * kOutputsAtOnce;
    const Index row = at.image * at.size[0] + at.position[0];
    const Index first = at.position[1] * kOutputsAtOnce;
    in += row * at.channels() * width + at.position[2];
    out += (row * outputs + first) * width + at.position[2];
    weights += first, bias += at.image * bias_stride + first;
    V sums[kOutputsAtOnce];
    TV_UNROLL for (int k = 0; k < kOutputsAtOnce; ++k) sums[k] = bias[k];
    TV_EACH_CHANNEL(i) {
      const V input = at.load(in, i * width);
      TV_UNROLL for (int k = 0; k < kOutputsAtOnce; ++k) sums[k] += weights[i * outputs + k] * input;
    }
    TV_UNROLL for (int k = 0; k < kOutputsAtOnce; ++k) {
      if (accumulate) sums[k] += at.load(out, k * width);
      at.store(out, k * width, rectify ? larger(sums[k], V(T(0))) : sums[k]);
    }
  }
};

// shares = prior exp(score) / its sum, for each head, which has a team. The scores are the
// first kHeads of kOutputsAtOnce features. `means` gets log(sum(prior exp(score)) / sum(prior)).
template <class T> struct Softmax : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* scores, const T* prior, int rows, int width,
                              T* shares, T* means) {
    const Index head = at.position[2] / kTeam, first = at.image * rows;
    const int lane = int(at.position[2] % kTeam);
    const auto each_member = [&](auto body) {
      TV_ROLLED for (Index row = first + lane / kTeamColumns; row < first + rows;
                     row += kTeamRows) {
        TV_ROLLED for (int x = lane % kTeamColumns; x < width; x += kTeamColumns)
          body(scores[(row * kOutputsAtOnce + head) * width + x], prior[row * width + x],
               shares[(row * kHeads + head) * width + x]);
      }
    };
    T highest = T(-1e30), total = 0, total_prior = 0;
    each_member([&](T score, T weight, T&) {
      if (weight > 0) highest = larger(score, highest);
    });
    highest = team_maximum(highest);
    each_member([&](T score, T weight, T& share) {
      share = weight > 0 ? weight * expf(float(score - highest)) : 0;
      total += share, total_prior += weight;
    });
    total = team_sum(total), total_prior = team_sum(total_prior);
    const T scale = total > 0 ? 1 / total : 0;
    each_member([&](T, T, T& share) { share *= scale; });
    if (lane) return;
    means[at.image * kHeads + head] = total > 0 ? highest + logf(float(total / total_prior)) : 0;
  }
};

// The sum of one feature, which is the grid's x, under each head's shares: (set, head, feature).
template <class T> struct Pool : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* values, const T* shares, int rows, int width, T* out) {
    const Index features = at.size[2], feature = at.position[2];
    T sums[kHeads] = {};
    TV_ROLLED for (Index row = at.image * rows; row < (at.image + 1) * rows; ++row) {
      const T* const members = values + (row * features + feature) * width;
      const T* const of_row = shares + row * kHeads * width;
      TV_ROLLED for (int x = 0; x < width; ++x) {
        TV_UNROLL for (int head = 0; head < kHeads; ++head)
          sums[head] += of_row[head * width + x] * members[x];
      }
    }
    TV_UNROLL for (int head = 0; head < kHeads; ++head)
      out[(at.image * kHeads + head) * features + feature] = sums[head];
  }
};
