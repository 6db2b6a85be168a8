// The loop over the simplices of a block of cells, and what it gathers and scatters.
// A cell is a simplex or a box of N! simplices; sums are kept per cell and scattered once.
#pragma once
#include <cmath>
#include <cstdint>

#include "lanes.hpp"
#include "patch.hpp"

struct Block {
  int dimension, corners, simplex_count;
  std::ptrdiff_t rows, columns;
  const int32_t* cells;      // (rows, columns, corners): local vertices
  const int32_t* simplices;  // (simplex_count, dimension + 1): corners of the cell
  Strided gradients;         // items (simplex, corner, axis), of the hat functions
  Strided volumes;           // items (simplex), as fractions of the whole domain

  const int32_t* cell(const Tile& tile, int lane) const {
    return cells + (tile.row * columns + tile.first + std::min(lane, tile.count - 1)) * corners;
  }
};

// Quadrature point q has the barycentric coordinate `far`, plus `extra` for corner q. Exact to degree 2.
template <int N>
struct Rule {
  static constexpr double roots[] = {1.7320508075688772, 2.0, 2.23606797749979, 2.449489742783178};  // √(N + 2)
  static constexpr double extra = 1 / roots[N - 1];
  static constexpr double far = (1 - extra) / (N + 1);
};

template <int N>
struct Simplex {
  Tile tile;
  int index;
  const int32_t* corner;
  Lanes grad[N + 1][N];
  Lanes weight;  // of each quadrature point; zero in lanes that repeat a cell

  Lanes at(const Strided& coefficient, int q) const { return coefficient.load(index * (N + 1) + q, tile); }

  template <int F>
  void read(const Strided* coefficients, int q, Lanes* values) const {
    FOR(f, F) values[f] = at(coefficients[f], q);
  }
};

// Multiplies by the symmetric table of hat functions at quadrature points, in place. So it takes
// values at corners to values at points, and weighted values at points to integrals against hats.
template <int N, int F>
inline void mix(Lanes (&values)[N + 1][F]) {
  FOR(f, F) {
    Lanes sum{};
    FOR(a, N + 1) sum += values[a][f];
    FOR(a, N + 1) values[a][f] = Rule<N>::far * sum + Rule<N>::extra * values[a][f];
  }
}

// Reads a P1 field with F components.
template <int N, int F>
struct Field {
  const double* values;
  Lanes at[1 << N][F];

  explicit Field(const double* values) : values(values) {}
  void begin(const Block& block, const Tile& tile) {
    for (int lane = 0; lane < LANES; ++lane) {
      const int32_t* cell = block.cell(tile, lane);
      for (int a = 0; a < block.corners; ++a)
        for (int f = 0; f < F; ++f) at[a][f][lane] = values[std::ptrdiff_t(cell[a]) * F + f];
    }
  }
  void end(const Block&, const Tile&) {}

  void sample(const Simplex<N>& s, Lanes (&points)[N + 1][F]) const {
    FOR(a, N + 1)
      FOR(f, F) points[a][f] = at[s.corner[a]][f];
    mix<N, F>(points);
  }
  // From differences, so that a constant has no gradient at all.
  void gradient(const Simplex<N>& s, int f, Lanes* slope) const {
    FOR(i, N) slope[i] = Lanes{};
    FOR(a, N)
      FOR(i, N) slope[i] += s.grad[a + 1][i] * (at[s.corner[a + 1]][f] - at[s.corner[0]][f]);
  }
};

// Adds to F vectors over the vertices.
template <int N, int F>
struct Sums {
  double* values;
  Lanes at[1 << N][F];

  explicit Sums(double* values) : values(values) {}
  void begin(const Block& block, const Tile&) { std::memset(at, 0, block.corners * sizeof at[0]); }
  void end(const Block& block, const Tile& tile) {
    for (int lane = 0; lane < tile.count; ++lane) {
      const int32_t* cell = block.cell(tile, lane);
      for (int a = 0; a < block.corners; ++a)
        for (int f = 0; f < F; ++f) values[std::ptrdiff_t(cell[a]) * F + f] += at[a][f][lane];
    }
  }
};

// The pairs of corners that share a simplex, grouped by their first corner.
struct Couplings {
  int slot[16][16], start[17], other[256];

  Couplings(const int32_t* simplices, int simplex_count, int dimension, int corners) {
    bool joined[16][16] = {};
    for (const int32_t* s = simplices; s < simplices + simplex_count * (dimension + 1); s += dimension + 1)
      for (int a = 0; a <= dimension; ++a)
        for (int b = 0; b <= dimension; ++b) joined[s[a]][s[b]] = true;
    int count = start[0] = 0;
    for (int a = 0; a < corners; start[++a] = count)
      for (int b = 0; b < corners; ++b)
        if (joined[a][b]) other[slot[a][b] = count++] = b;
  }
};

// A matrix of B×B blocks. It has compressed rows with sorted columns, or else it is a stencil.
struct Sparse {
  const int64_t* offsets;
  const int32_t* columns;
  double* values;
  const Patch* patch;  // of a stencil
  const int* shape;    // and of the grid that numbers the cells' vertices
};

// Adds to a matrix of B×B blocks.
template <int N, int B>
struct Entries {
  Sparse matrix;
  Couplings pairs;
  Lanes at[1 << 2 * N][B][B];

  Entries(const Block& block, Sparse matrix)
      : matrix(matrix), pairs(block.simplices, block.simplex_count, N, block.corners) {}
  auto& operator()(const Simplex<N>& s, int test, int trial) { return at[pairs.slot[s.corner[test]][s.corner[trial]]]; }
  void begin(const Block& block, const Tile&) { std::memset(at, 0, pairs.start[block.corners] * sizeof at[0]); }
  void end(const Block& block, const Tile& tile) {
    matrix.patch ? add_to_stencil(block, tile) : add_to_rows(block, tile);
  }

  void add_to_stencil(const Block& block, const Tile& tile) {
    constexpr int CORNERS = 1 << N, SLOTS = 2 * CORNERS - 1;
    const Patch& patch = *matrix.patch;
    const std::ptrdiff_t pitch = patch.pitch;
    int vertex = block.cell(tile, 0)[0];
    const int x = vertex % matrix.shape[0] + 1;
    std::ptrdiff_t first_line = 0;
    for (int axis = 1; axis < N; ++axis)
      vertex /= matrix.shape[axis - 1], first_line += (vertex % matrix.shape[axis] + 1) * patch.lines[axis];
    // The corners at one x come first: those at the next overlap their stores, and would have to wait for them.
    for (int k = 0; k < CORNERS; ++k) {
      const int a = (2 * k) % CORNERS + 2 * k / CORNERS;
      std::ptrdiff_t line = first_line;
      for (int axis = 1; axis < N; ++axis) line += (a >> axis & 1) * patch.lines[axis];
      double* row = matrix.values + line * SLOTS * B * B * pitch + x + (a & 1);
      for (int p = pairs.start[a]; p < pairs.start[a + 1]; ++p) {
        const int b = pairs.other[p], slot = b >= a ? b - a : CORNERS - 1 + a - b;
        FOR(i, B)
          FOR(j, B) *reinterpret_cast<Lanes*>(row + ((slot * B + i) * B + j) * pitch) += at[p][i][j];
      }
    }
  }

  void add_to_rows(const Block& block, const Tile& tile) {
    for (int lane = 0; lane < tile.count; ++lane) {
      const int32_t* cell = block.cell(tile, lane);
      for (int a = 0; a < block.corners; ++a) {
        const int64_t offset = matrix.offsets[cell[a]], width = matrix.offsets[cell[a] + 1] - offset;
        const int32_t* columns = matrix.columns + offset;
        double* row = matrix.values + offset * B * B;
        for (int p = pairs.start[a]; p < pairs.start[a + 1]; ++p) {
          // On a grid each entry sits where the previous cell's did, which saves the search.
          const int32_t column = cell[pairs.other[p]];
          int64_t& k = position[p];
          if (k >= width || columns[k] != column) k = std::lower_bound(columns, columns + width, column) - columns;
          FOR(i, B)
            FOR(j, B) row[(k * B + i) * B + j] += at[p][i][j][lane];
        }
      }
    }
  }
  int64_t position[1 << 2 * N] = {};
};

template <int N, class Form, class... Parts>
void for_each_simplex(const Block& block, Form form, Parts&... parts) {
  dispatch([&] {
    Simplex<N> s;
    for (std::ptrdiff_t row = 0; row < block.rows; ++row)
      for (std::ptrdiff_t first = 0; first < block.columns; first += LANES) {
        // The last tile of a row overlaps the one before, so that no load has to test for the end.
        const int count = int(std::min<std::ptrdiff_t>(LANES, block.columns));
        s.tile = {row, std::min(first, block.columns - count), count};
        const Lanes column = Lanes{0, 1, 2, 3} + double(s.tile.first);
        const Lanes share = column >= double(first) && column < double(block.columns) ? splat(1.0 / (N + 1)) : Lanes{};
        (parts.begin(block, s.tile), ...);
        for (s.index = 0; s.index < block.simplex_count; ++s.index) {
          s.corner = block.simplices + s.index * (N + 1);
          s.weight = share * block.volumes.load(s.index, s.tile);
          FOR(a, N + 1)
            FOR(i, N) s.grad[a][i] = block.gradients.load((s.index * (N + 1) + a) * N + i, s.tile);
          form(s);
        }
        (parts.end(block, s.tile), ...);
      }
  });
}
