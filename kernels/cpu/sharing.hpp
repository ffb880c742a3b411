// How an image's pipeline fits the caches and the threads. None of this changes a result.
#pragma once
#include <algorithm>

#include "split_rows.hpp"
#include "wavefront.hpp"

namespace {

class Sharing {
  // Of a usual shared cache, and of the part that one group of stages may fill.
  static constexpr Index kSharedBytes = 32 << 20, kSharedBytesOfAGroup = 8 << 20;
  static constexpr Index kSlabsPerStage = 4 * kSlabsPerTurn;

 public:
  template <class T>
  explicit Sharing(const SplitRows<T>& rows)
      : slabs_(rows.slabs), values_(rows.image), image_bytes_(rows.image * Index(sizeof(T))),
        stage_bytes_(kSlabsPerStage * rows.slab * Index(sizeof(T))) {}

  bool fits_own_cache() const { return image_bytes_ < own_bytes(); }

  // A thread has to be far enough behind the one before it, and have work enough in each turn.
  Index threads_within_an_image(int threads) const {
    constexpr Index kFewestSlabs = 18, kFewestValues = 16384;
    return std::clamp<Index>(std::min(slabs_ / kFewestSlabs, values_ / kFewestValues), 1, threads);
  }

  // The most stages in a group: as many as keep the slabs between them in a core's own cache. If
  // that holds few, a group in the shared one still spares trips to memory.
  Index depth(int threads) const {
    constexpr Index kMostInOwn = 8;
    const Index in_own = std::min(own_bytes() / stage_bytes_, kMostInOwn);
    const Index most_in_shared = fits_shared_cache() ? 3 : 6;
    const Index in_shared = std::min(kSharedBytesOfAGroup / stage_bytes_, most_in_shared);
    // The groups of all threads have to be within the image at the same time.
    const Index most = (slabs_ - 1) / (kSlabsPerStage * threads) + (threads == 1);
    return std::max<Index>(std::min(std::max(in_own, in_shared), most), 1);
  }

  // The same for a run in which each thread keeps to a band, or 0 if that does not pay. Bands spare
  // the copying between cores, which can undo a second thread's gain if they are on different dies.
  Index depth_in_bands(Index stages, int threads) const {
    // Threads idle while a group crosses the other bands, so more bands need a longer run.
    constexpr Index kMostInABand = 2, kStagesPerFurtherBand = 24;
    const bool is_long = stages >= kStagesPerFurtherBand * (threads - 2);
    const bool pays = threads > 1 && is_long && fits_shared_cache();
    return pays ? std::min(depth(threads), kMostInABand) : 0;
  }

 private:
  // The rest is for scratch.
  static Index own_bytes() { return own_cache_bytes() * 3 / 5; }
  bool fits_shared_cache() const { return image_bytes_ < kSharedBytes; }

  const Index slabs_, values_, image_bytes_, stage_bytes_;
};

}  // namespace
