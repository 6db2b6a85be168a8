// The regular scheme. The density is r = wρ and its current β = w(ρv − A∇ρ).
#pragma once
#include "general.hpp"

// What ρ gives on one simplex, each value times its quadrature weight.
template <int N>
struct Flow {
  Lanes density[N + 1][1], current[N + 1][N], diffusion[N * N] = {};  // r and β by point; ∫rA

  Flow(const Simplex<N>& s, const Strided* A, const Strided* v, Strided w, const Field<N, 1>& rho) {
    Lanes slope[N];
    rho.sample(s, density);
    rho.gradient(s, 0, slope);
    for (int q = 0; q <= N; ++q) {
      Lanes a[N * N];
      s.template read<N * N>(A, q, a);
      const Lanes weight = s.weight * s.at(w, q), r = density[q][0] *= weight;
      FOR(k, N * N) diffusion[k] += r * a[k];
      FOR(i, N) current[q][i] = r * s.at(v[i], q) - weight * dot<N>(a + i * N, slope);
    }
  }
};

// The matrix ∫rA∇χ·∇φ − φβ·∇χ, the loads ∫φβ_j − rAe_j·∇φ and, last, ∫rφ. Adds ∫β to `drift`.
template <int N>
void regular_correctors(const Block& block, const Strided* A, const Strided* v, Strided w, const double* measure,
                        Sparse matrix, double* loads, double* drift) {
  Field<N, 1> rho(measure);
  Entries<N, 1> entries(block, matrix);
  Sums<N, N + 1> sums(loads);
  Lanes mean_current[N] = {};
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Flow<N> flow(s, A, v, w, rho);
    mix<N, N>(flow.current);
    mix<N, 1>(flow.density);
    FOR(a, N + 1) {
      Lanes flux[N];
      FOR(j, N) {
        flux[j] = dot<N>(flow.diffusion + j * N, s.grad[a]) - flow.current[a][j];
        sums.at[s.corner[a]][j] -= flux[j];
        mean_current[j] += flow.current[a][j];
      }
      sums.at[s.corner[a]][N] += flow.density[a][0];
      FOR(b, N + 1) entries(s, a, b)[0][0] += dot<N>(flux, s.grad[b]);
    }
  }, rho, entries, sums);
  FOR(j, N) drift[j] += total(mean_current[j]);
}

// Adds ∫r g_i·A g_j, with g_j = e_j + ∇χ_j, to `effective`.
template <int N>
void regular_effective(const Block& block, const Strided* A, Strided w, const double* measure, const double* correctors,
                       double* effective) {
  Field<N, 1> rho(measure);
  Field<N, N> chi(correctors);
  Lanes energy[N][N] = {};
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes density[N + 1][1], diffusion[N * N] = {}, g[N][N];
    rho.sample(s, density);
    for (int q = 0; q <= N; ++q) {
      const Lanes r = s.at(w, q) * density[q][0];
      FOR(k, N * N) diffusion[k] += r * s.at(A[k], q);
    }
    FOR(j, N) chi.gradient(s, j, g[j]), g[j][j] += 1;
    add_energy<N>(diffusion, g, s.weight, energy);
  }, rho, chi);
  add_symmetric<N>(energy, effective);
}

// For pictures: ∫φβ, then ∫φ∇χ_j for each j.
template <int N>
void regular_fields(const Block& block, const Strided* A, const Strided* v, Strided w, const double* measure,
                    const double* correctors, double* moments) {
  Field<N, 1> rho(measure);
  Field<N, N> chi(correctors);
  Sums<N, N + N * N> sums(moments);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Flow<N> flow(s, A, v, w, rho);
    mix<N, N>(flow.current);
    Lanes slopes[N * N];
    FOR(j, N) chi.gradient(s, j, slopes + j * N);
    FOR(a, N + 1) {
      FOR(i, N) sums.at[s.corner[a]][i] += flow.current[a][i];
      FOR(k, N * N) sums.at[s.corner[a]][N + k] += s.weight * slopes[k];
    }
  }, rho, chi, sums);
}
