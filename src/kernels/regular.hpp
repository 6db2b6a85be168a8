// The regular scheme. The density is r = wρ and its current β = w(ρv − A∇ρ).
#pragma once
#include "general.hpp"

// The matrix ∫rA∇χ·∇φ − φβ·∇χ, and at each vertex the loads ∫φβ_j − rAe_j·∇φ, then ∫φβ, and last ∫rφ.
template <int N>
void regular_correctors(const Block& block, const Strided* A, const Strided* v, Strided w, const double* measure,
                        Sparse matrix, double* loads) {
  Field<N, 1> rho(measure);
  Entries<N, 1> entries(block, matrix);
  Sums<N, 2 * N + 1> sums(loads);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes density[N + 1][1], current[N + 1][N], diffusion[N * N] = {}, slope[N];  // r and β by point; ∫rA
    rho.sample(s, density);
    rho.gradient(s, 0, slope);
    for (int q = 0; q <= N; ++q) {
      Lanes a[N * N];
      s.template read<N * N>(A, q, a);
      const Lanes weight = s.weight * s.at(w, q), r = density[q][0] *= weight;
      FOR(k, N * N) diffusion[k] += r * a[k];
      FOR(i, N) current[q][i] = r * s.at(v[i], q) - weight * dot<N>(a + i * N, slope);
    }
    mix<N, N>(current);
    mix<N, 1>(density);
    FOR(a, N + 1) {
      Lanes flux[N];
      FOR(j, N) {
        flux[j] = dot<N>(diffusion + j * N, s.grad[a]) - current[a][j];
        sums.at[s.corner[a]][j] -= flux[j];
        sums.at[s.corner[a]][N + j] += current[a][j];
      }
      sums.at[s.corner[a]][2 * N] += density[a][0];
      FOR(b, N + 1) entries(s, a, b)[0][0] += dot<N>(flux, s.grad[b]);
    }
  }, rho, entries, sums);
}

// Adds ∫r g_i·A g_j, with g_j = e_j + ∇χ_j, to `effective`. If `least` > 0, only where its trace per volume is more.
template <int N>
void regular_effective(const Block& block, const Strided* A, Strided w, const double* measure, const double* correctors,
                       double least, double* effective) {
  Field<N, 1> rho(measure);
  Field<N, N> chi(correctors);
  Lanes energy[N][N] = {};
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes density[N + 1][1], diffusion[N * N] = {}, g[N][N], own[N][N] = {}, trace{};
    rho.sample(s, density);
    for (int q = 0; q <= N; ++q) {
      const Lanes r = s.at(w, q) * density[q][0];
      FOR(k, N * N) diffusion[k] += r * s.at(A[k], q);
    }
    FOR(j, N) chi.gradient(s, j, g[j]), g[j][j] += 1;
    if (least <= 0) return add_energy<N>(diffusion, g, s.weight, energy);
    add_energy<N>(diffusion, g, splat(1.0 / (N + 1)), own);
    FOR(j, N) trace += own[j][j];
    add_energy<N>(diffusion, g, trace > least ? s.weight : Lanes{}, energy);
  }, rho, chi);
  add_symmetric<N>(energy, effective);
}
