// Where the threads of a block of the fused step are, and how they reach memory and each other.
//
// A thread keeps a patch of 4 columns and a few rows in registers, so the colour of each pixel is
// known to the compiler, and in 2-D a patch is one cell of the coarse grid. Only the rims of patches
// pass through shared memory. Pixels outside the image hold zeros.
#pragma once
#include "math/coarse.cuh"

constexpr int kColumns = kCoarsening, kMostMembers = 4;

// As in tiling.py. A block has `members` channels of `down` by `across` patches.
struct Tiling {
  Grid grid;
  int members, down, across;
  // In pixels, what a block writes and how much more it reads on each side.
  int core[3], halo[3];
  int tiles[3];
};

#define TV_EACH_PIXEL(i, j) \
  TV_UNROLL for (int i = 0; i < kRows; ++i) TV_UNROLL for (int j = 0; j < kColumns; ++j)

// Values that each thread has posted, for the others to read before they post again.
template <class T> class Board {
 public:
  static constexpr int kSlots = 8, kPitch = 256;
  // With two sides, a post needs no second barrier to protect the readers of the last one.
  typedef T Storage[2][kSlots][kPitch];

  TV_INLINE explicit Board(Storage& storage) : storage_(storage) {}

  template <int kCount> TV_INLINE void post(const T (&values)[kCount]) {
    side_ ^= 1;
    TV_UNROLL for (int k = 0; k < kCount; ++k) storage_[side_][k][threadIdx.x] = values[k];
    __syncthreads();
  }

  // After a post that only some turns of a loop make. Each turn then starts on the same side, which
  // the compiler folds into the addresses.
  TV_INLINE void take_back() {
    __syncthreads();
    side_ ^= 1;
  }

  // From the thread at an offset from this one.
  TV_INLINE const T& read(int slot, int offset) const {
    return storage_[side_][slot][int(threadIdx.x) + offset];
  }

  // An offset of 0 stands for a neighbour that is not in the block.
  TV_INLINE T read_or_zero(int slot, int offset) const { return offset ? read(slot, offset) : 0; }

 private:
  Storage& storage_;
  int side_ = 0;
};

// With kAligned, the rows of every array are whole patches that start at multiples of 16 bytes.
template <class T, int kAxisCount, bool kAligned> struct Tile {
  typedef T Value;
  static constexpr int kAxes = kAxisCount;
  static constexpr int kRows = kAxes == 1 ? 1 : kAxes == 2 ? 4 : 2;

  struct Patch {
    T at[kRows][kColumns];
  };

  Index image, channel, width, plane_size, pixels;
  // The patch's first pixel, and how many of the image's rows and columns there are from it on.
  Index x;
  int y, rows, columns;
  // The planes of the block's core, and those of the image.
  int first_plane, last_plane, depth;
  // Offsets to the neighbouring threads, or 0. `first_member` is that to the first channel's.
  int left, right, above, below, first_member, member_size;
  bool is_core;

  // `images` lists those that are live.
  TV_INLINE Tile(const Tiling& tiling, const int* images) {
    const Grid& grid = tiling.grid;
    unsigned block = blockIdx.x, thread = threadIdx.x;
    const auto take = [](unsigned& from, unsigned count) {
      const unsigned whole = from;
      from /= count;
      return int(whole - from * count);
    };
    const int column = take(thread, tiling.across), row = take(thread, tiling.down);
    const bool is_used = int(thread) < tiling.members;  // the last warp may have spare lanes
    const int in_x = column * kColumns - tiling.halo[2], in_y = row * kRows - tiling.halo[1];
    x = Index(take(block, tiling.tiles[2])) * tiling.core[2] + in_x;
    y = kAxes > 1 ? take(block, tiling.tiles[1]) * tiling.core[1] + in_y : 0;
    first_plane = kAxes > 2 ? take(block, tiling.tiles[0]) * tiling.core[0] : 0;
    channel = tiling.members == grid.channels ? thread * is_used : take(block, grid.channels);
    image = images[block];

    const int height = kAxes > 1 ? int(grid.size[1]) : 1;
    depth = kAxes > 2 ? int(grid.size[0]) : 1;
    last_plane = smaller(first_plane + tiling.core[0], depth);
    width = grid.size[2], plane_size = height * width, pixels = depth * plane_size;
    const bool is_inside = is_used && x >= 0 && x < width && y >= 0 && y < height;
    rows = is_inside ? height - y : 0;
    columns = is_inside ? int(smaller(width - x, Index(kColumns + 1))) : 0;
    is_core = is_inside && unsigned(in_x) < unsigned(tiling.core[2]) &&
              unsigned(in_y) < unsigned(tiling.core[1]);

    left = -(is_used && column > 0), right = is_used && column + 1 < tiling.across;
    above = is_used && row > 0 ? -tiling.across : 0;
    below = is_used && row + 1 < tiling.down ? tiling.across : 0;
    member_size = is_used ? tiling.down * tiling.across : 0;
    first_member = -int(thread) * member_size;
  }

  TV_INLINE bool has_plane(int z) const { return kAxes < 3 || unsigned(z) < unsigned(depth); }
  TV_INLINE bool owns_plane(int z) const { return z >= first_plane && z < last_plane; }
  TV_INLINE bool holds(int i, int j) const { return i < rows && (kAligned || j < columns); }
  // For a pixel that it holds.
  TV_INLINE bool has_right(int j) const { return (kAligned && j + 1 < kColumns) || j + 1 < columns; }

  // Where the patch starts in plane z, in an array of whole images of one channel each.
  TV_INLINE Index offset(Index which, int z) const {
    return which * pixels + z * plane_size + y * width + x;
  }

  TV_INLINE Patch load(const T* array, Index which, int z) const {
    Patch patch = {};
    const T* row = array + offset(which, z);
    TV_UNROLL for (int i = 0; i < kRows; ++i, row += width) {
      if (i >= rows || !has_plane(z)) continue;
      if constexpr (kAligned) {
        const Row whole = *reinterpret_cast<const Row*>(row);
        TV_UNROLL for (int j = 0; j < kColumns; ++j) patch.at[i][j] = whole.at[j];
      } else {
        TV_UNROLL for (int j = 0; j < kColumns; ++j) if (j < columns) patch.at[i][j] = row[j];
      }
    }
    return patch;
  }

  TV_INLINE void store(T* array, Index which, int z, const Patch& patch) const {
    if (!is_core || !owns_plane(z)) return;
    T* row = array + offset(which, z);
    TV_UNROLL for (int i = 0; i < kRows; ++i, row += width) {
      if (i >= rows) continue;
      if constexpr (kAligned) {
        Row whole;
        TV_UNROLL for (int j = 0; j < kColumns; ++j) whole.at[j] = patch.at[i][j];
        store_whole(row, whole);
      } else {
        TV_UNROLL for (int j = 0; j < kColumns; ++j) if (j < columns) row[j] = patch.at[i][j];
      }
    }
  }

 private:
  struct alignas(16) Row {
    T at[kColumns];
  };

  // Up to sm_90, NVRTC splits a plain assignment into four stores, whose lanes are 16 bytes apart.
  static TV_INLINE void store_whole(T* to, const Row& row) {
#if defined(__CUDA_ARCH__)
    __stwb(reinterpret_cast<float4*>(to), make_float4(row.at[0], row.at[1], row.at[2], row.at[3]));
#else
    *reinterpret_cast<Row*>(to) = row;
#endif
  }
};
