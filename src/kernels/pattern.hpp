// The sparsity pattern of P1 matrices on the cells of one rank.
#pragma once
#include <numeric>
#include <vector>

#include "cell_loop.hpp"

// Fills `offsets`, of length vertices + 1, and returns the sorted columns of each row.
inline std::vector<int32_t> pattern(const int32_t* cells, int64_t cell_count, int corners, const Couplings& pairs,
                                    int64_t vertices, int64_t* offsets) {
  std::vector<int64_t> start(vertices + 2, 0);
  for (int64_t k = 0; k < cell_count * corners; ++k) ++start[cells[k] + 2];
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<int32_t> star(cell_count * corners);  // the cells round each vertex
  for (int64_t cell = cell_count - 1; cell >= 0; --cell)
    for (int a = 0; a < corners; ++a) star[start[cells[cell * corners + a] + 1]++] = int32_t(cell);

  std::vector<int32_t> columns, seen_in_row(vertices, -1);
  columns.reserve(2 * vertices * corners);
  offsets[0] = 0;
  for (int32_t row = 0; row < vertices; ++row) {
    for (int64_t k = start[row + 1] - 1; k >= start[row]; --k) {
      const int32_t* cell = cells + int64_t(star[k]) * corners;
      for (int a = 0; a < corners; ++a) {
        if (cell[a] != row) continue;
        for (int p = pairs.start[a]; p < pairs.start[a + 1]; ++p) {
          const int32_t column = cell[pairs.other[p]];
          if (seen_in_row[column] != row) seen_in_row[column] = row, columns.push_back(column);
        }
      }
    }
    std::sort(columns.begin() + offsets[row], columns.end());
    offsets[row + 1] = int64_t(columns.size());
  }
  return columns;
}
