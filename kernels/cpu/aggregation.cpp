// The method is that of Vanek, Mandel and Brezina, Computing 56 (1996), 179-196.
#include <math.h>

#include <algorithm>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "aggregation.hpp"

namespace {

constexpr int kMostLevels = 30;

int as_index(size_t count) {
  if (count > size_t(std::numeric_limits<int>::max()))
    throw std::length_error("the image is too large for AMG's 32-bit indices");
  return int(count);
}

struct Matrix {
  int width = 0;
  std::vector<int> starts{0}, columns;
  std::vector<double> entries;

  int height() const { return int(starts.size()) - 1; }
  void add(int column, double entry) { columns.push_back(column), entries.push_back(entry); }
  void end_row() { starts.push_back(as_index(columns.size())); }
  void reserve(size_t rows, size_t count) {
    starts.reserve(rows + 1), columns.reserve(count), entries.reserve(count);
  }

  // Calls body(column, entry) along a row.
  template <class Body> void each(int row, Body body) const {
    for (int k = starts[row], end = starts[row + 1]; k < end; ++k) body(columns[k], entries[k]);
  }

  std::vector<double> diagonal() const {
    std::vector<double> found(height());
    for (int row = 0; row < height(); ++row)
      each(row, [&](int column, double entry) { found[row] += column == row ? entry : 0; });
    return found;
  }
};

// Collects one row of a sum of sparse rows at a time.
class RowSum {
 public:
  explicit RowSum(int width) : sums_(width), last_row_(width, -1), used_(width + 1) {}

  void add(int column, double term) {
    // Whether a column is new is too irregular for a branch.
    used_[count_] = column, count_ += last_row_[column] != row_;
    last_row_[column] = row_, sums_[column] += term;
  }

  void end_row(Matrix& out, bool is_sorted = false) {
    if (is_sorted) std::sort(used_.begin(), used_.begin() + count_);
    for (int k = 0; k < count_; ++k) out.add(used_[k], sums_[used_[k]]), sums_[used_[k]] = 0;
    out.end_row();
    count_ = 0, ++row_;
  }

 private:
  std::vector<double> sums_;
  std::vector<int> last_row_, used_;
  int count_ = 0, row_ = 0;
};

Matrix assembled(const Grid& grid, const double* coefficients, double shift) {
  const Index pixels = grid.size[0] * grid.size[1] * grid.size[2], first = grid.first_axis;
  const Index stride[3] = {grid.size[1] * grid.size[2], grid.size[2], 1};
  Matrix matrix;
  matrix.width = as_index(pixels);
  matrix.reserve(pixels, pixels * (7 - 2 * first));
  for (int row = 0; row < pixels; ++row) {
    double diagonal = shift;
    // A face at a border has a coefficient of 0, so no row needs to know its place.
    const auto link = [&](Index axis, Index face, Index column) {
      const double c = face >= 0 ? coefficients[(axis - first) * pixels + face] : 0;
      if (c != 0 && column < pixels) matrix.add(int(column), -c), diagonal += c;
    };
    for (Index axis = first; axis < 3; ++axis) link(axis, row - stride[axis], row - stride[axis]);
    const size_t middle = matrix.entries.size();
    matrix.add(row, 0);
    for (Index axis = 2; axis >= first; --axis) link(axis, row, row + stride[axis]);
    matrix.entries[middle] = diagonal;
    matrix.end_row();
  }
  return matrix;
}

constexpr int kFree = -1;

// Which aggregate each unknown joins. One with no strong connection stays free.
std::vector<int> aggregates(const Matrix& A, double strength, int& count) {
  std::vector<double> roots = A.diagonal();
  for (double& entry : roots) entry = sqrt(entry);
  const auto each_strong = [&](int row, auto body) {
    A.each(row, [&](int column, double entry) {
      if (column != row && fabs(entry) >= strength * roots[row] * roots[column]) body(column);
    });
  };
  // First each neighbourhood that is wholly free becomes an aggregate.
  std::vector<int> seeded(A.height(), kFree);
  count = 0;
  for (int row = 0; row < A.height(); ++row) {
    if (seeded[row] != kFree) continue;
    int neighbours = 0, taken = 0;
    each_strong(row, [&](int column) { ++neighbours, taken += seeded[column] != kFree; });
    if (neighbours == 0 || taken > 0) continue;
    each_strong(row, [&](int column) { seeded[column] = count; });
    seeded[row] = count++;
  }
  // Then the others join that of their first neighbour which has one.
  std::vector<int> joined = seeded;
  for (int row = 0; row < A.height(); ++row)
    if (seeded[row] == kFree)
      each_strong(row, [&](int column) {
        if (joined[row] == kFree) joined[row] = seeded[column];
      });
  return joined;
}

// Constants on the aggregates, after one damped Jacobi step. Row sums bound the spectrum.
Matrix prolongation(const Matrix& A, double strength) {
  Matrix P;
  const std::vector<int> aggregate = aggregates(A, strength, P.width);
  P.reserve(A.height(), A.entries.size());
  RowSum sum(P.width);
  for (int row = 0; row < A.height(); ++row) {
    double size = 0;
    A.each(row, [&](int, double entry) { size += fabs(entry); });
    const double damping = 4 / (3 * size);
    A.each(row, [&](int column, double entry) {
      if (aggregate[column] != kFree) sum.add(aggregate[column], (column == row) - damping * entry);
    });
    sum.end_row(P);
  }
  return P;
}

Matrix transposed(const Matrix& matrix) {
  Matrix result;
  result.width = matrix.height();
  result.starts.assign(matrix.width + 1, 0);
  for (const int column : matrix.columns) ++result.starts[column + 1];
  std::partial_sum(result.starts.begin(), result.starts.end(), result.starts.begin());
  result.columns.resize(matrix.columns.size()), result.entries.resize(matrix.entries.size());
  std::vector<int> next = result.starts;
  for (int row = 0; row < matrix.height(); ++row)
    matrix.each(row, [&](int column, double entry) {
      result.columns[next[column]] = row, result.entries[next[column]++] = entry;
    });
  return result;
}

Matrix product(const Matrix& left, const Matrix& right, bool is_sorted) {
  Matrix result;
  result.width = right.width;
  result.reserve(left.height(), left.entries.size());
  RowSum sum(right.width);
  for (int row = 0; row < left.height(); ++row) {
    left.each(row, [&](int middle, double factor) {
      right.each(middle, [&](int column, double entry) { sum.add(column, factor * entry); });
    });
    sum.end_row(result, is_sorted);
  }
  return result;
}

// The rows of each colour. Each row takes the first colour that no earlier neighbour has.
std::vector<std::vector<int>> coloured(const Matrix& A) {
  std::vector<std::vector<int>> rows;
  std::vector<int> colours(A.height()), last_beside(A.height() + 1, -1);
  for (int row = 0; row < A.height(); ++row) {
    A.each(row, [&](int column, double) {
      if (column < row) last_beside[colours[column]] = row;
    });
    int& colour = colours[row];
    while (last_beside[colour] == row) ++colour;
    if (colour == int(rows.size())) rows.emplace_back();
    rows[colour].push_back(row);
  }
  return rows;
}

// `diagonal` is null for a matrix that is not relaxed.
void append(Hierarchy& out, const Matrix& matrix, const std::vector<int>& rows,
            const double* diagonal) {
  for (const int row : rows) {
    matrix.each(row, [&](int column, double entry) {
      out.columns.push_back(column), out.entries.push_back(entry);
    });
    out.starts.push_back(as_index(out.columns.size()));
    out.targets.push_back(row), out.scales.push_back(diagonal ? 1 / diagonal[row] : 0);
  }
  out.sizes.push_back(int(rows.size()));
}

void append_whole(Hierarchy& out, const Matrix& matrix) {
  std::vector<int> rows(matrix.height());
  std::iota(rows.begin(), rows.end(), 0);
  append(out, matrix, rows, nullptr);
}

}  // namespace

Hierarchy smoothed_aggregation(const Grid& grid, const double* coefficients, double shift,
                               double strength) {
  Hierarchy out;
  Matrix A = assembled(grid, coefficients, shift);
  out.columns.reserve(2 * A.entries.size()), out.entries.reserve(2 * A.entries.size());
  for (int level = 0; level < kMostLevels; ++level, strength /= 2) {
    const Matrix P = prolongation(A, strength);
    // With no strong connections left, the smoother alone is a good solver.
    if (P.width == 0) break;
    const Matrix R = transposed(P);
    A = product(R, product(A, P, false), true);
    const std::vector<std::vector<int>> colours = coloured(A);
    const std::vector<double> diagonal = A.diagonal();
    out.sizes.push_back(2 + int(colours.size()));
    append_whole(out, R), append_whole(out, P);
    for (const std::vector<int>& rows : colours) append(out, A, rows, diagonal.data());
  }
  return out;
}
