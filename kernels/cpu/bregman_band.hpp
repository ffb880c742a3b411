// Several split Bregman steps in one pass over a band of slabs, in place.
//
// Within a step the stages trail each other by one slab: split and red at z, black at z - 1, red
// again at z - 2, and the new t at z - 3. Each further step trails the last by kLag slabs, so a
// slab takes all of its steps while it is in cache. A band works on private copies of the slabs
// around it and repeats its neighbours' arithmetic there, so bands never wait for each other and
// the result does not depend on where they are cut.
#pragma once
#include <algorithm>

#include "split_rows.hpp"
#include "math/bregman.cuh"

namespace {

constexpr Index kLag = 3, kRowsAhead = 1;
constexpr Index kMostStepsPerPass = 8;

template <class T, int kAxes, bool kIsotropic, bool kCoupled> class BregmanBand {
  typedef Pack<T> V;
  typedef SplitRows<T> Rows;
  typedef BregmanStep<T> Step;
  static constexpr Index kLanes = V::kCount;
  static constexpr int kX = kAxes - 1;

 public:
  BregmanBand(const Rows& rows, const Borders<T>& borders, Index first, Index last, Index depth)
      : rows_(rows), borders_(borders), first_(first), last_(last),
        above_(std::min(first, kLag * depth + 1)),
        below_(std::min(rows.slabs - last, kLag * depth + 1)),
        plane_(rows.height * rows.channels * rows.pitch), ring_(std::min(kLag, rows.slabs)),
        halo_((above_ + below_) * rows.slab + kLanes), scratch_(depth * (ring_ + 1) * plane_),
        small_((rows.channels + kAxes) * rows.pitch), void_size_(rows.record * (kAxes == 3 ? 3 : 1) + kLanes),
        void_(void_size_) {
    std::fill_n(void_.get(), void_size_, T(0));
    std::fill_n(halo_.get() + (above_ + below_) * rows.slab, kLanes, T(0));
  }

  // Every band must have done this before any of them runs.
  void attach(T* image, Index steps) {
    image_ = image;
    const Index above = std::min(above_, kLag * steps + 1), below = std::min(below_, kLag * steps + 1);
    T* const seam = halo_.get() + above_ * rows_.slab;
    std::copy_n(image + (first_ - above) * rows_.slab, above * rows_.slab, seam - above * rows_.slab);
    std::copy_n(image + last_ * rows_.slab, below * rows_.slab, seam);
    std::fill_n(seam + below * rows_.slab, kLanes, T(0));
  }

  void run(const BregmanPlan& plan, double weight, Index first_step, Index steps) {
    [[maybe_unused]] const FlushDenormals flush;
    Step step[kMostStepsPerPass];
    Index begin[kMostStepsPerPass], end[kMostStepsPerPass];
    for (Index k = 0; k < steps; ++k) {
      step[k] = Step(plan, first_step + k, weight);
      begin[k] = std::max<Index>(0, first_ - kLag * (steps - k));
      end[k] = std::min(rows_.slabs, last_ + kLag * (steps - k));
    }
    for (Index front = begin[0]; front < end[steps - 1] + kLag * steps; ++front) {
      for (Index k = 0; k < steps; ++k) {
        const Index z = front - kLag * k;
        if (z >= begin[k] && z < end[k] + kLag)
          advance(step[k], scratch_.get() + k * (ring_ + 1) * plane_, z, begin[k], end[k]);
      }
    }
  }

 private:
  // One of the four slabs that a sweep writes. Outside the step's range it is a row of zeros.
  struct Stage {
    T* records;
    const T* right_side;
    Index record_stride, right_side_stride;
    T degree;
  };

  T* slab(Index z) const {
    if (z >= first_ && z < last_) return image_ + z * rows_.slab;
    return halo_.get() + (above_ + z - (z < first_ ? first_ : last_)) * rows_.slab;
  }

  TV_INLINE void advance(const Step& step, T* scratch, Index z, Index begin, Index end) {
    const Index channels = kCoupled ? rows_.channels : 1, height = kAxes == 3 ? rows_.height : 1;
    const Index pitch = rows_.pitch, record = rows_.record;
    T* const zeros = void_.get() + (kAxes == 3 ? record : 0);
    const auto right_side = [&](Index at) { return scratch + (1 + at % kLag) * plane_; };

    Stage stage[4];
    TV_UNROLL for (Index lag = 0; lag < 4; ++lag) {
      const Index at = z - lag;
      const int neighbours = (at > 0) + (at + 1 < rows_.slabs);
      stage[lag] = at >= begin && at < end
                       ? Stage{slab(at), right_side(at), record, channels * pitch,
                               neighbours * square(rows_.outer)}
                       : Stage{zeros, zeros, 0, 0, Borders<T>::kAbsent};
    }
    const bool has_next = z < end && z + 1 < rows_.slabs;
    const T* const next = has_next ? slab(z + 1) : zeros;
    const T last_scale = z - kLag >= begin && z - kLag + 1 < rows_.slabs ? rows_.outer : 0;
    if (z == begin) std::fill_n(scratch, plane_, T(0));

    for (Index y = 0; y < height; ++y) {
      const T* const beyond = next + (has_next ? y * record : 0);
      if (z < end) {
        T* const row = stage[0].records + y * record;
        if (kAxes == 3 && y == 0) std::fill_n(small_.get(), channels * pitch, T(0));
        if (kCoupled) measure(row);
        for (Index c = 0; c < channels; ++c) {
          const Index channel = c * rows_.channel_size, line = (y * channels + c) * pitch;
          split(step, row + channel, (has_next ? beyond : row) + channel,
                y + 1 < height ? record : 0, scratch + line, small_.get() + c * pitch,
                right_side(z) + line);
        }
      }
      for (Index c = 0; c < channels; ++c)
        sweep(step, stage, beyond, last_scale, z - kLag >= begin, y, c, (z + y) & 1);
    }
  }

  T* lengths() const { return small_.get() + rows_.channels * rows_.pitch; }

  // Sums t^2 over the channels, for each axis.
  void measure(const T* record) const {
    for (int axis = 0; axis < kAxes; ++axis) {
      const T* const t = record + (Rows::kT + axis) * rows_.pitch;
      for (Index i = kLanes; i < rows_.pitch; i += kLanes) {
        V sum = T(0);
        for (Index c = 0; c < rows_.channels; ++c)
          sum += square(V::load(t + c * rows_.channel_size + i));
        sum.store(lengths() + axis * rows_.pitch + i);
      }
    }
  }

  // Writes the right side of one row, and replaces t by the part of the next t that is known now.
  // The two `flux` rows bring the fluxes from the slab and row before, and take this row's on.
  TV_INLINE void split(const Step step, T* f, const T* f_beyond, Index to_next_row, T* outer_flux,
                       T* middle_flux, T* right_side) const {
    const Index pitch = rows_.pitch, half = rows_.half;
    T* const t = f + Rows::kT * pitch;
    const T *const x_ahead = borders_.ahead, *const coupled_lengths = lengths();
    const V scale[3] = {rows_.outer, kAxes == 3 ? rows_.middle : rows_.inner, rows_.inner};
    V last_odd_flux = T(0);

    for (Index j = kLanes; j < kLanes + half; j += kLanes) {
      if (kAxes == 3) {
        // A plane's rows of one field are too short and too far apart for the hardware to follow.
        const Index ahead = kRowsAhead * rows_.record + 2 * j - kLanes;
        prefetch(f_beyond, ahead), prefetch(f_beyond, ahead + pitch), prefetch(f, ahead);
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) prefetch(t, ahead + axis * pitch);
      }
      V sum[2], x_flux[2];
      TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
        const Index i = parity ? j : j + half, right = parity ? j + half + 1 : j;
        const V here = V::load(f + i);
        V dual[3], length[3], pull[3], flux[3];
        pull[0] = (V::load(f_beyond + i) - here) * (step.rho * scale[0]);
        if (kAxes == 3) pull[1] = (V::load(f + to_next_row + i) - here) * (step.rho * scale[1]);
        pull[kX] = (V::load(f + right) - here) * (step.rho * V::load(x_ahead + i));
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
          dual[axis] = V::load(t + axis * pitch + i);
          length[axis] = kCoupled ? V::load(coupled_lengths + axis * pitch + i) : square(dual[axis]);
          if (kIsotropic && axis > 0) length[0] += length[axis];
        }
        auto share = step.shares(length[0]);
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
          if (!kIsotropic && axis > 0) share = step.shares(length[axis]);
          flux[axis] = Step::flux(share, dual[axis], pull[axis]);
          Step::pulled(share.carry * dual[axis], pull[axis]).store(t + axis * pitch + i);
        }
        sum[parity] = (flux[0] - V::load(outer_flux + i)) * scale[0];
        flux[0].store(outer_flux + i);
        if (kAxes == 3) {
          sum[parity] += (flux[1] - V::load(middle_flux + i)) * scale[1];
          flux[1].store(middle_flux + i);
        }
        x_flux[parity] = flux[kX];
      }
      const V before_even = V::template shuffle<typename V::ShiftedByOne>(last_odd_flux, x_flux[1]);
      (sum[0] + (x_flux[0] - before_even) * scale[kX]).store(right_side + j + half);
      (sum[1] + (x_flux[1] - x_flux[0]) * scale[kX]).store(right_side + j);
      last_odd_flux = x_flux[1];
    }
  }

  // Red, black and red lie in the same half of three consecutive slabs, so each feeds the next
  // through a register. The fourth slab then has its final e, and its t can be completed.
  TV_INLINE void sweep(const Step step, const Stage (&stage)[4], const T* beyond, T last_scale,
                       bool complete, Index y, Index c, bool red_is_odd) const {
    const Index pitch = rows_.pitch, half = rows_.half;
    const Index start = red_is_odd ? rows_.odd : rows_.even, to_other = red_is_odd ? half : -half;
    const Index left = rows_.to_left(start), other_right = rows_.to_left(start + to_other) + 1;
    const Index up = kAxes == 3 && y > 0 ? -rows_.record : 0;
    const Index down = kAxes == 3 && y + 1 < rows_.height ? rows_.record : 0;
    const T outer = square(rows_.outer), inner = square(rows_.inner);
    const T up_link = up ? square(rows_.middle) : 0, down_link = down ? square(rows_.middle) : 0;
    const T outer_pull = step.rho * last_scale, middle_pull = step.rho * rows_.middle;
    const T *const x_degree = borders_.degree, *const x_ahead = borders_.ahead;

    const Index to_e = c * rows_.channel_size + Rows::kE * pitch;
    T* e[4];
    const T* right_side[3];
    T degree[3];
    TV_UNROLL for (int lag = 0; lag < 4; ++lag)
      e[lag] = stage[lag].records + y * stage[lag].record_stride + to_e;
    TV_UNROLL for (int lag = 0; lag < 3; ++lag) {
      right_side[lag] = stage[lag].right_side + y * stage[lag].right_side_stride + c * pitch;
      degree[lag] = stage[lag].degree + up_link + down_link;
    }
    T* const t = e[3] + pitch;

    for (Index i = start; i < start + half; i += kLanes) {
      if (kAxes == 3) {
        const Index ahead = kRowsAhead * rows_.record + 2 * (i - start) + kLanes;
        TV_UNROLL for (int lag = 0; lag < 4; ++lag) prefetch(e[lag], ahead + rows_.record);
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) prefetch(t, ahead + axis * pitch);
      }
      V newest = V::load(beyond + to_e + i);
      TV_UNROLL for (int lag = 0; lag < 3; ++lag) {
        const T* const at = e[lag] + i;
        V around = (V::load(at + left) + V::load(at + left + 1)) * inner +
                   V::load(e[lag + 1] + i) * outer;
        if (kAxes == 3) around += V::load(at + up) * up_link + V::load(at + down) * down_link;
        newest = step.relax(V::load(right_side[lag] + i), around + newest * outer,
                            V::load(x_degree + i) + degree[lag]);
        newest.store(e[lag] + i);
      }
    }
    // A second loop, since one long chain of dependent operations would stall the processor.
    for (Index i = start; complete && i < start + half; i += kLanes) {
      TV_UNROLL for (int side = 0; side < 2; ++side) {
        const Index k = side ? i + to_other : i, right = side ? other_right : left + 1;
        const V here = V::load(e[3] + k);
        V pull[3];
        pull[0] = (V::load(e[2] + k) - here) * outer_pull;
        if (kAxes == 3) pull[1] = (V::load(e[3] + down + k) - here) * middle_pull;
        pull[kX] = (V::load(e[3] + k + right) - here) * (step.rho * V::load(x_ahead + k));
        TV_UNROLL for (int axis = 0; axis < kAxes; ++axis)
          Step::pulled(V::load(t + axis * pitch + k), pull[axis]).store(t + axis * pitch + k);
      }
    }
  }

  const Rows rows_;
  const Borders<T>& borders_;
  const Index first_, last_, above_, below_, plane_, ring_;
  const AlignedBuffer<T> halo_;
  const AlignedBuffer<T> scratch_;  // per step: the outer flux, then a ring of right sides
  const AlignedBuffer<T> small_;    // the middle flux of each channel, then lengths()
  const Index void_size_;
  const AlignedBuffer<T> void_;
  T* image_ = nullptr;
};

}  // namespace
