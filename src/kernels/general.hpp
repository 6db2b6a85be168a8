// Forms that belong to no one scheme.
#pragma once
#include "cell_loop.hpp"

// ∫ w (A∇u − u v)·∇φ. A need not be symmetric.
template <int N>
void advection_diffusion(const Block& block, const Strided* A, const Strided* v, Strided w, Sparse matrix) {
  Entries<N, 1> entries(block, matrix);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes diffusion[N * N] = {}, carried[N + 1][N];
    for (int q = 0; q <= N; ++q) {
      const Lanes weight = s.weight * s.at(w, q);
      FOR(k, N * N) diffusion[k] += weight * s.at(A[k], q);
      FOR(i, N) carried[q][i] = weight * s.at(v[i], q);
    }
    mix<N, N>(carried);
    FOR(b, N + 1) {
      Lanes flux[N];
      FOR(i, N) flux[i] = dot<N>(diffusion + i * N, s.grad[b]) - carried[b][i];
      FOR(a, N + 1) entries(s, a, b)[0][0] += dot<N>(flux, s.grad[a]);
    }
  }, entries);
}

// ∫ w u φ.
template <int N>
void mass(const Block& block, Strided w, Sparse matrix) {
  Entries<N, 1> entries(block, matrix);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    FOR(b, N + 1) {
      Lanes tested[N + 1][1];
      FOR(q, N + 1) tested[q][0] = s.weight * s.at(w, q) * (Rule<N>::far + (q == b ? Rule<N>::extra : 0));
      mix<N, 1>(tested);
      FOR(a, N + 1) entries(s, a, b)[0][0] += tested[a][0];
    }
  }, entries);
}

// ∫ f φ + F·∇φ.
template <int N>
void load(const Block& block, Strided f, const Strided* F, double* vector) {
  Sums<N, 1> sums(vector);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes tested[N + 1][1], flux[N] = {};
    for (int q = 0; q <= N; ++q) {
      tested[q][0] = s.at(f, q);
      FOR(i, N) flux[i] += s.at(F[i], q);
    }
    mix<N, 1>(tested);
    FOR(a, N + 1) sums.at[s.corner[a]][0] += s.weight * (tested[a][0] + dot<N>(flux, s.grad[a]));
  }, sums);
}

// ∫φ∇u_j, for a field u of N components.
template <int N>
void gradient_moments(const Block& block, const double* field, double* moments) {
  Field<N, N> u(field);
  Sums<N, N * N> sums(moments);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes slopes[N * N];
    FOR(j, N) u.gradient(s, j, slopes + j * N);
    FOR(a, N + 1)
      FOR(k, N * N) sums.at[s.corner[a]][k] += s.weight * slopes[k];
  }, u, sums);
}

// A P1 function and its gradient at the quadrature points, as (1 + N, point, row, cell).
template <int N>
void interpolate(const Block& block, const double* function, double* samples) {
  Field<N, 1> u(function);
  const std::ptrdiff_t cells = block.rows * block.columns, component = block.simplex_count * (N + 1) * cells;
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes value[N + 1][1], slope[N];
    u.sample(s, value);
    u.gradient(s, 0, slope);
    for (int q = 0; q <= N; ++q) {
      double* out = samples + (s.index * (N + 1) + q) * cells + s.tile.row * block.columns + s.tile.first;
      for (int lane = 0; lane < s.tile.count; ++lane) {
        out[lane] = value[q][0][lane];
        FOR(i, N) out[(i + 1) * component + lane] = slope[i][lane];
      }
    }
  }, u);
}

// Adds weight g_i·A g_j to the upper triangle of `sum`.
template <int N>
inline void add_energy(const Lanes* A, const Lanes (&g)[N][N], Lanes weight, Lanes (&sum)[N][N]) {
  FOR(j, N) {
    Lanes flux[N];
    FOR(k, N) flux[k] = weight * dot<N>(A + k * N, g[j]);
    FOR(i, j + 1) sum[i][j] += dot<N>(g[i], flux);
  }
}

template <int N>
inline void add_symmetric(const Lanes (&upper)[N][N], double* matrix) {
  FOR(i, N)
    FOR(j, N) matrix[i * N + j] += total(upper[std::min(i, j)][std::max(i, j)]);
}
