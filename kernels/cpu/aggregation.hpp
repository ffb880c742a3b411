// The set-up of algebraic multigrid by smoothed aggregation, for one image.
#pragma once
#include <vector>

#include "math/site.cuh"

// All matrices one below the other, as math/sparse.cuh reads them. Each level has its restriction,
// its prolongation, and the colours of its coarse matrix. `sizes` has for each level the number of
// those parts, and then the rows of each.
struct Hierarchy {
  std::vector<int> starts{0}, columns, targets, sizes;
  std::vector<double> entries, scales;
};

// For shift I + D' c D. A connection is strong from `strength` times the root of its two diagonals
// on, and that threshold halves with each level.
Hierarchy smoothed_aggregation(const Grid& grid, const double* coefficients, double shift,
                               double strength);
