// What the noise network reads of each block of 8 x 8 values.
//
// Blocks are kept in rows of kBlocksPerRow, as (plane, row, any, block), so that a pack or half a
// warp takes neighbouring blocks. A plane is one channel of one image. The grid's images are the
// planes, its z is the row, and its x is the block. A view is one way to see a block: at some
// resolution, and alone or less the next channel.
#pragma once
#include "site.cuh"
#include "team.cuh"

constexpr int kBlocksPerRow = 16, kSide = 8, kBlockValues = kSide * kSide;
// Features: those of the block, and then those of each view.
constexpr int kMeasuredFeatures = 3, kPlacementFeatures = 5;
constexpr int kBlockFeatures = kMeasuredFeatures + kPlacementFeatures;
constexpr int kBands = 5, kEnergies = kBands * kBands - 1, kViewFeatures = kEnergies + 6;
// The place of a view's quietest quarter among its features.
constexpr int kQuietest = kEnergies + 4;
// Energies are over the square of the block's peak. Rounding in float32 stays below this.
constexpr double kLeastEnergy = 1e-8;

// Where this block's first entry lies, in an array with `count` entries for each block.
template <class S> TV_INLINE Index of_block(const S& at, Index count) {
  return (at.image * at.size[0] + at.position[0]) * count * kBlocksPerRow + at.position[2];
}

// Copies one view of each block, less its first value and over its peak, which frees it of units.
// `offsets` has 8 for the block's rows and 8 for its columns. `extents` gets the mean and the peak.
template <class T> struct GatherBlocks : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* values, Index image_size, Index plane_size,
                              int channels, const int* offsets, int less_next, int view, int views,
                              float* blocks, double* extents) {
    const Index channel = at.image % channels;
    const T* const own = values + at.image / channels * image_size + channel * plane_size;
    const T* const next = own + ((channel + 1) % channels - channel) * plane_size;
    const int* const rows = offsets + (at.position[0] * kBlocksPerRow + at.position[2]) * 2 * kSide;
    const auto value = [=](int y, int x) {
      const int i = rows[y] + rows[kSide + x];
      return less_next ? double(own[i]) - double(next[i]) : double(own[i]);
    };
    const double first = value(0, 0);
    double sum = 0, peak = 0;
    TV_ROLLED for (int y = 0; y < kSide; ++y) {
      double of_row = 0;
      TV_UNROLL for (int x = 0; x < kSide; ++x) {
        const double deviation = value(y, x) - first;
        of_row += deviation;
        peak = larger(fabs(deviation), peak);
      }
      sum += of_row;
    }
    if (peak < 1e-300) peak = 0;
    const double scale = peak > 0 ? 1 / peak : 0;
    float* const out =
        blocks + of_block(at, views * kBlockValues) + view * kBlockValues * kBlocksPerRow;
    TV_ROLLED for (int y = 0; y < kSide; ++y) {
      TV_UNROLL for (int x = 0; x < kSide; ++x)
        out[(y * kSide + x) * kBlocksPerRow] = float((value(y, x) - first) * scale);
    }
    double* const extent = extents + of_block(at, 2 * views) + 2 * view * kBlocksPerRow;
    extent[0] = first + sum / kBlockValues, extent[kBlocksPerRow] = peak;
  }
};

// The features of one view, which is the grid's y: the logarithms of its energies in bands of the
// DCT, four figures for how far it is from Gaussian, and the energy of its quietest quarter. The
// DCT overwrites the block.
template <class T> struct DescribeBlocks : Operation {
  template <class S> static TV_INLINE void apply(S& at, const T* cosines, T* blocks, T* features) {
    const Index views = at.size[1], view = at.position[1];
    T* const block = blocks + of_block(at, views * kBlockValues) + view * kBlockValues * kStep;
    T* const out = features + of_block(at, kBlockFeatures + views * kViewFeatures) +
                   (kBlockFeatures + view * kViewFeatures) * kStep;
    moments(at, block, out + kEnergies * kStep);
    at.store(out, kQuietest * kStep, quietest_quarter(at, block));
    transform(at, cosines, block, kStep, kSide * kStep);
    transform(at, cosines, block, kSide * kStep, kStep);
    energies(at, block, out);
  }

 private:
  static constexpr int kStep = kBlocksPerRow;

  template <class S> static TV_INLINE void moments(S& at, const T* block, T* out) {
    typedef typename S::Value V;
    const V zero = T(0), one = T(1);
    V mean = zero, equal = zero;
    TV_ROLLED for (int i = 0; i < kBlockValues; ++i) mean += at.load(block, i * kStep);
    mean = mean * T(1.0 / kBlockValues);
    V second = zero, fourth = zero;
    TV_ROLLED for (int i = 0; i < kBlockValues; ++i) {
      const V power = square(at.load(block, i * kStep) - mean);
      second += power, fourth += square(power);
    }
    // The Laplacian leaves out most of a smooth scene.
    V fine[3] = {zero, zero, zero};
    TV_ROLLED for (int y = 1; y < kSide - 1; ++y) {
      TV_ROLLED for (int i = (y * kSide + 1) * kStep; i < ((y + 1) * kSide - 1) * kStep; i += kStep) {
        const V here = at.load(block, i);
        const V left = here - at.load(block, i - kStep), up = here - at.load(block, i - kSide * kStep);
        const V laplacian = left + up + (here - at.load(block, i + kStep)) +
                            (here - at.load(block, i + kSide * kStep));
        const V power = square(laplacian);
        fine[0] += power, fine[1] += power * laplacian, fine[2] += square(power);
        equal += if_less(zero, square(left), zero, one) + if_less(zero, square(up), zero, one);
      }
    }
    constexpr int kInner = (kSide - 2) * (kSide - 2);
    const V variance = fine[0] * T(1.0 / kInner) + T(kLeastEnergy);
    at.store(out, 0, log_of_one_plus(T(kBlockValues) * fourth / (square(second) + T(kLeastEnergy))));
    at.store(out, kStep, fine[1] * T(1.0 / kInner) / (variance * root(variance)));
    at.store(out, 2 * kStep, log_of_one_plus(fine[2] * T(1.0 / kInner) / square(variance)));
    at.store(out, 3 * kStep, equal * T(0.5 / kInner));
  }

  // The least mean square of the steps between neighbours in a quarter of the block. A speck or a
  // straight edge leaves one quarter alone, and noise leaves none.
  template <class S> static TV_INLINE typename S::Value quietest_quarter(S& at, const T* block) {
    constexpr int kHalf = kSide / 2, kSteps = 2 * kHalf * (kHalf - 1);
    typename S::Value least = T(1e30);
    TV_ROLLED for (int quarter = 0; quarter < 4; ++quarter) {
      const T* const corner = block + (quarter / 2 * kSide + quarter % 2) * kHalf * kStep;
      typename S::Value sum = T(0);
      TV_ROLLED for (int line = 0; line < kHalf; ++line) {
        TV_UNROLL for (int i = 1; i < kHalf; ++i) {
          const int in_row = (line * kSide + i) * kStep, in_column = (i * kSide + line) * kStep;
          sum += square(at.load(corner, in_row) - at.load(corner, in_row - kStep)) +
                 square(at.load(corner, in_column) - at.load(corner, in_column - kSide * kStep));
        }
      }
      least = smaller(sum, least);
    }
    return log_of_one_plus(least * T(1 / (kSteps * kLeastEnergy)));
  }

  // The DCT of each line. `cosines` is (value, frequency).
  template <class S>
  static TV_INLINE void transform(S& at, const T* cosines, T* block, int along, int across) {
    typedef typename S::Value V;
    TV_ROLLED for (T* line = block; line < block + kSide * across; line += across) {
      V spectrum[kSide];
      TV_UNROLL for (int k = 0; k < kSide; ++k) spectrum[k] = T(0);
      TV_ROLLED for (int i = 0; i < kSide; ++i) {
        const V value = at.load(line, i * along);
        TV_UNROLL for (int k = 0; k < kSide; ++k) spectrum[k] += cosines[i * kSide + k] * value;
      }
      TV_UNROLL for (int k = 0; k < kSide; ++k) at.store(line, k * along, spectrum[k]);
    }
  }

  // Along each axis the bands hold the frequencies 0, 1, 2 and 3, 4 and 5, and 6 and 7.
  static TV_INLINE int band_start(int band) { return band < 2 ? band : 2 * band - 2; }

  template <class S> static TV_INLINE void energies(S& at, const T* block, T* out) {
    TV_ROLLED for (int band = 1; band <= kEnergies; ++band) {
      const int top = band_start(band / kBands), bottom = band_start(band / kBands + 1);
      const int left = band_start(band % kBands), right = band_start(band % kBands + 1);
      typename S::Value sum = T(0);
      TV_ROLLED for (int y = top; y < bottom; ++y) {
        TV_ROLLED for (int x = left; x < right; ++x)
          sum += square(at.load(block, (y * kSide + x) * kStep));
      }
      const T over_least = T(1 / kLeastEnergy) / T((bottom - top) * (right - left));
      at.store(out, (band - 1) * kStep, log_of_one_plus(sum * over_least));
    }
  }
};

// For each plane: a unit, which is the geometric mean of its blocks' amplitudes; a typical
// brightness; and the mean distance from that. Flat and missing blocks have no say. Those with an
// outlier have little, and so have those of a background that is almost flat. The unit is 0 if no
// block varies. The grid has one team.
template <class T> struct SummariseBlocks : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const T* features, const double* extents, const T* known,
                              int rows, int views, double* summary) {
    const int count = kBlockFeatures + views * kViewFeatures, blocks = rows * kBlocksPerRow;
    const auto entry = [&](int block, int entries, int which) {
      const Index row = at.image * rows + block / kBlocksPerRow;
      return (row * entries + which) * kBlocksPerRow + block % kBlocksPerRow;
    };
    const auto mean = [&](int block) { return extents[entry(block, 2 * views, 0)]; };
    const auto peak = [&](int block) { return extents[entry(block, 2 * views, 1)]; };
    const int lane = int(at.position[2]);
    const auto conclude = [&](double unit, double typical, double spread) {
      double* const out = summary + 3 * at.image;
      if (lane == 0) out[0] = unit, out[1] = typical, out[2] = spread;
    };

    // A block is almost flat below a tenth of the usual step. The mean of roots for that is led
    // neither by a few bright blocks, as a plain mean is, nor by many faint ones, as a geometric
    // mean is.
    double faint = 0;
    TV_ROLLED for (int block = lane; block < blocks; block += kTeam) {
      const float quietest = float(features[entry(block, count, kBlockFeatures + kQuietest)]);
      faint += sqrt(peak(block) * sqrt((expf(quietest) - 1) * kLeastEnergy));
    }
    faint = team_sum(faint) / blocks;
    faint = 0.1 * faint * faint;
    const auto share = [&](int block) {
      return peak(block) > 0 ? known[entry(block, 1, 0)] * (peak(block) / (peak(block) + faint))
                             : 0;
    };

    // Each round caps the amplitudes near the last mean, so that specks of any size cannot lead it.
    constexpr int kRounds = 3;
    constexpr double kLogOfCap = 3;
    double total = 0, sum = 0, cap = 1e30;
    TV_ROLLED for (int round = 0; round < kRounds; ++round) {
      total = sum = 0;
      TV_ROLLED for (int block = lane; block < blocks; block += kTeam) {
        if (share(block) == 0) continue;
        const T* const energies = features + entry(block, count, kBlockFeatures);
        T logarithms = 0;
        TV_UNROLL for (int k = 0; k < kEnergies; ++k) logarithms += energies[k * kBlocksPerRow];
        total += share(block);
        sum += share(block) * smaller(log(peak(block)) + logarithms * (0.5 / kEnergies), cap);
      }
      total = team_sum(total), sum = team_sum(sum);
      if (total == 0) return conclude(0, 0, 0);
      cap = sum / total + kLogOfCap;
    }
    const double unit = exp(sum / total) * sqrt(kLeastEnergy);
    const auto say = [&](int block) { return share(block) / (30 + peak(block) / unit); };

    total = sum = 0;
    TV_ROLLED for (int block = lane; block < blocks; block += kTeam)
      total += say(block), sum += say(block) * mean(block);
    total = team_sum(total);
    const double typical = team_sum(sum) / total;
    sum = 0;
    TV_ROLLED for (int block = lane; block < blocks; block += kTeam)
      sum += say(block) * fabs(mean(block) - typical);
    conclude(unit, typical, team_sum(sum) / total);
  }
};

// The features that compare a block with its plane: its brightness, and each view's peak.
// `placement` is (row, feature, block), and the same for every plane.
template <class T> struct RelateBlocks : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, const double* extents, const double* summary, const T* known,
                              const T* placement, int views, T* features) {
    const double* const extent = extents + of_block(at, 2 * views);
    const double* const of_plane = summary + 3 * at.image;
    const double unit = of_plane[0] > 0 ? of_plane[0] : 1, above = extent[0] - of_plane[1];
    T* const out = features + of_block(at, kBlockFeatures + views * kViewFeatures);
    out[0] = known[of_block(at, 1)];
    out[kBlocksPerRow] = signed_logarithm(above / unit, 1e4);
    out[2 * kBlocksPerRow] = signed_logarithm(above / (unit + of_plane[2]), 1e2);
    placement += at.position[0] * kPlacementFeatures * kBlocksPerRow + at.position[2];
    TV_UNROLL for (int k = 0; k < kPlacementFeatures; ++k)
      out[(kMeasuredFeatures + k) * kBlocksPerRow] = placement[k * kBlocksPerRow];
    TV_ROLLED for (int view = 0; view < views; ++view) {
      const double peak = clamped(extent[(2 * view + 1) * kBlocksPerRow] / unit, 1e-4, 1e7);
      out[(kBlockFeatures + (view + 1) * kViewFeatures - 1) * kBlocksPerRow] = logf(float(peak));
    }
  }

 private:
  static TV_INLINE T signed_logarithm(double x, double most) {
    const T size = logf(float(1 + smaller(fabs(x), most)));
    return x < 0 ? -size : size;
  }
};
