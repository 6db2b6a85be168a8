// Between a stencil and the next coarser patch.
#pragma once
#include "stencil.hpp"

// A fine vertex is the mean of two coarse ones, which may be the same. `ends[e][axis]` gives the coarse index of end e
// for each fine index, and both count from the halo. Sums may reach into the coarse halo.
struct Transfer {
  using Ends = std::array<std::array<std::vector<int>, Patch::AXES>, 2>;

  Stencil fine;
  Patch coarse;
  Ends ends;

  Patch::Index end(int e, const Patch::Index& at) const {
    Patch::Index index{};
    for (int axis = 1; axis < coarse.dimension; ++axis) index[axis] = ends[e][axis][at[axis]];
    return index;
  }

  // Adds the restriction of b − Ku to `sums`.
  void restrict(const float* entries, const float* b, const float* u, int vectors, float* sums) const {
    const int width = fine.width();
    fine.for_each_residual(entries, b, u, vectors, [&](const Patch::Index& at, int r, const float* residual) {
      FOR(e, 2) {
        float* line = sums + r * coarse.size() + coarse.line(end(e, at)) * coarse.pitch;
        const int* along = ends[e][0].data() + 1;
        // Most ends come in pairs, which are worth adding first.
        int x = along[0] == along[1] ? 0 : 1;
        if (x) line[along[0]] += 0.5f * residual[0];
        for (; x + 1 < width && along[x] == along[x + 1]; x += 2)
          line[along[x]] += 0.5f * (residual[x] + residual[x + 1]);
        for (; x < width; ++x) line[along[x]] += 0.5f * residual[x];
      }
    });
  }

  // Adds the interpolation of `values` to u.
  void prolong(const float* values, int vectors, float* u) const {
    const Patch& patch = fine.patch;
    const int *lower = ends[0][0].data(), *upper = ends[1][0].data(), width = fine.width();
    dispatch([&] {
      patch.for_each_line([&](std::ptrdiff_t line, const Patch::Index& at, auto) {
        const float* first = values + coarse.line(end(0, at)) * coarse.pitch;
        const float* second = values + coarse.line(end(1, at)) * coarse.pitch;
        float* out = u + line * patch.pitch;
        for (int r = 0; r < vectors; ++r, first += coarse.size(), second += coarse.size(), out += patch.size())
          for (int x = 1; x <= width; ++x) out[x] += 0.5f * (first[lower[x]] + second[upper[x]]);
      });
    });
  }

  // Adds PᵀKP to `sums`. That has a slot for each of the 3ⁿ offsets, x fastest, since cells that are halved along only
  // some axes couple more neighbours than Kuhn's do.
  void galerkin(const float* entries, double* sums) const {
    const Patch& patch = fine.patch;
    const int width = fine.width(), n = coarse.dimension;
    int slots = 1;
    for (int axis = 0; axis < n; ++axis) slots *= 3;
    // Where along a coarse line, and in which of three slots, each fine entry goes: by ends and step along x.
    std::vector<std::ptrdiff_t> places(12 * width);
    const auto places_of = [&](int e, int g, int dx) { return places.data() + ((e * 2 + g) * 3 + dx + 1) * width; };
    FOR(e, 2)
      FOR(g, 2)
        for (int dx = -1; dx <= 1; ++dx)
          for (int x = 1; x <= width; ++x)
            places_of(e, g, dx)[x - 1] = (ends[g][0][x + dx] - ends[e][0][x] + 1) * coarse.pitch + ends[e][0][x];
    dispatch([&] {
      patch.for_each_line([&](std::ptrdiff_t line, const Patch::Index& at, auto) {
        for (std::ptrdiff_t k = 0; k < fine.slots; ++k) {
          const float* entry = entries + (line * fine.slots + k) * patch.pitch + 1;
          Patch::Index neighbour = at;
          for (int axis = 1; axis < n; ++axis) neighbour[axis] += fine.offsets[k][axis];
          double* lines[4];
          const std::ptrdiff_t* along[4];
          FOR(pair, 4) {
            const Patch::Index row = end(pair / 2, at), column = end(pair % 2, neighbour);
            std::ptrdiff_t slot = 0;
            for (int axis = n - 1; axis > 0; --axis) slot = 3 * (slot + column[axis] - row[axis] + 1);
            lines[pair] = sums + (coarse.line(row) * slots + slot) * coarse.pitch;
            along[pair] = places_of(pair / 2, pair % 2, fine.offsets[k][0]);
          }
          for (int x = 0; x < width; ++x)
            FOR(pair, 4) lines[pair][along[pair][x]] += 0.25 * entry[x];
        }
      });
    });
  }
};
