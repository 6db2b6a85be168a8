// A rank's block of a periodic grid, with a halo of one layer. Arrays on it are stored as lines along x.
#pragma once
#include <array>
#include <cstddef>

struct Patch {
  static constexpr int AXES = 4;
  static constexpr int ROUND = 8;  // a line has room for whole SIMD words
  using Index = std::array<int, AXES>;

  int dimension;
  Index widths;                // without the halo; 1 beyond the dimension
  std::ptrdiff_t pitch;        // the length of a line
  std::ptrdiff_t lines[AXES];  // by axis from y on: the lines from one layer to the next
  std::ptrdiff_t line_count = 1;

  Patch(int dimension, Index widths) : dimension(dimension), widths(widths), lines{} {
    pitch = (widths[0] + ROUND - 1) / ROUND * ROUND + 2;
    for (int axis = 1; axis < dimension; ++axis) lines[axis] = line_count, line_count *= widths[axis] + 2;
  }

  std::ptrdiff_t size() const { return line_count * pitch; }
  std::ptrdiff_t inner_lines() const { return widths[0] ? std::ptrdiff_t(widths[1]) * widths[2] * widths[3] : 0; }
  std::ptrdiff_t vertices() const { return inner_lines() * widths[0]; }

  // Indices count from the halo. That of x is not read.
  std::ptrdiff_t line(const Index& at) const { return at[1] * lines[1] + at[2] * lines[2] + at[3] * lines[3]; }

  // Calls visit(line, index, number of its first vertex) for each line inside the halo.
  template <class Visit>
  void for_each_line(Visit visit, bool backwards = false) const {
    const std::ptrdiff_t count = inner_lines();
    Index at = backwards ? widths : Index{1, 1, 1, 1};
    for (std::ptrdiff_t k = 0; k < count; ++k) {
      visit(line(at), at, (backwards ? count - 1 - k : k) * widths[0]);
      for (int axis = 1; axis < AXES; ++axis) {
        at[axis] += backwards ? -1 : 1;
        if (at[axis] >= 1 && at[axis] <= widths[axis]) break;
        at[axis] = backwards ? widths[axis] : 1;
      }
    }
  }
};
