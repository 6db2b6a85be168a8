// The Cordes scheme. The density is a multiple of γ(1 − ∇·ρ).
#pragma once
#include <limits>

#include "general.hpp"

// The integrals of γ, γb and γ(A∇φ + bφ) over one simplex.
template <int N>
struct Normalised {
  Lanes gamma[N + 1][1], drift[N] = {}, tested[N + 1][N];

  Normalised(const Simplex<N>& s, const Strided* A, const Strided* b, Strided factor) {
    Lanes diffusion[N * N] = {};
    for (int q = 0; q <= N; ++q) {
      const Lanes weight = gamma[q][0] = s.weight * s.at(factor, q);
      FOR(k, N * N) diffusion[k] += weight * s.at(A[k], q);
      FOR(i, N) drift[i] += tested[q][i] = weight * s.at(b[i], q);
    }
    mix<N, N>(tested);
    mix<N, 1>(gamma);
    FOR(a, N + 1)
      FOR(i, N) tested[a][i] += dot<N>(diffusion + i * N, s.grad[a]);
  }
};

template <int N>
inline Lanes divergence(const Simplex<N>& s, const Field<N, N>& field) {
  Lanes sum{};
  FOR(a, N)
    FOR(i, N) sum += s.grad[a + 1][i] * (field.at[s.corner[a + 1]][i] - field.at[s.corner[0]][i]);
  return sum;
}

// B(p, q), a row for each q. The loads are ∫γ(A:Dq + b·q), ∫γ∇·q, then ∫γb_j∇·q for each j.
// Adds ∫γ, then ∫γb, to `means`.
template <int N>
void cordes_system(const Block& block, const Strided* A, const Strided* b, Strided gamma, Sparse matrix, double* loads,
                   double* means) {
  Entries<N, N> entries(block, matrix);
  Sums<N, (N + 2) * N> sums(loads);
  Lanes mean[N + 1] = {};
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    const Normalised<N> scaled(s, A, b, gamma);
    Lanes integral[N + 1] = {};
    FOR(a, N + 1) integral[0] += scaled.gamma[a][0];
    FOR(j, N) integral[j + 1] = scaled.drift[j];
    FOR(j, N + 1) mean[j] += integral[j];
    for (int a = 0; a <= N; ++a) {
      Lanes *load = sums.at[s.corner[a]], slope[N];
      FOR(i, N) {
        slope[i] = double(N + 1) * s.weight * s.grad[a][i];
        load[i] += scaled.tested[a][i];
        FOR(j, N + 1) load[(j + 1) * N + i] += integral[j] * s.grad[a][i];
      }
      for (int c = 0; c <= N; ++c) {
        auto& entry = entries(s, a, c);
        const Lanes laplace = dot<N>(slope, s.grad[c]);
        FOR(i, N)
          FOR(k, N) entry[i][k] += scaled.tested[a][i] * s.grad[c][k] - s.grad[c][i] * slope[k];
        FOR(i, N) entry[i][i] += laplace;
      }
    }
  }, entries, sums);
  FOR(j, N + 1) means[j] += total(mean[j]);
}

// Adds ∫γ(1 − ∇·ρ) g_i·A g_j, with g_j = e_j + ξ_j, to `effective`, and widens `range` to hold 1 − ∇·ρ.
template <int N>
void cordes_effective(const Block& block, const Strided* A, Strided gamma, const double* measure,
                      const double* gradients, double* effective, double* range) {
  Field<N, N> rho(measure);
  Field<N, N * N> xi(gradients);
  Lanes energy[N][N] = {}, low = splat(range[0]), high = splat(range[1]);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    const Lanes density = 1 - divergence<N>(s, rho);
    low = lesser(low, density), high = greater(high, density);
    Lanes slopes[N + 1][N * N];
    xi.sample(s, slopes);
    for (int q = 0; q <= N; ++q) {
      Lanes a[N * N], g[N][N];
      s.template read<N * N>(A, q, a);
      FOR(j, N)
        FOR(i, N) g[j][i] = slopes[q][j * N + i] + double(i == j);
      add_energy<N>(a, g, s.weight * s.at(gamma, q) * density, energy);
    }
  }, rho, xi);
  add_symmetric<N>(energy, effective);
  range[0] = least(low), range[1] = greatest(high);
}

// For pictures, with r = γ(1 − ∇·ρ): ∫rφ, the weak current ∫r(A∇φ + bφ), then ∫ξ_j·∇φ for each j.
template <int N>
void cordes_fields(const Block& block, const Strided* A, const Strided* b, Strided gamma, const double* measure,
                   const double* gradients, double* moments) {
  Field<N, N> rho(measure);
  Field<N, N * N> xi(gradients);
  Sums<N, 1 + 2 * N> sums(moments);
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    const Normalised<N> scaled(s, A, b, gamma);
    const Lanes density = 1 - divergence<N>(s, rho);
    Lanes slopes[N * N] = {};
    FOR(a, N + 1)
      FOR(k, N * N) slopes[k] += s.weight * xi.at[s.corner[a]][k];
    FOR(a, N + 1) {
      Lanes* moment = sums.at[s.corner[a]];
      moment[0] += density * scaled.gamma[a][0];
      FOR(i, N) moment[1 + i] += density * scaled.tested[a][i];
      FOR(j, N) moment[1 + N + j] += dot<N>(slopes + j * N, s.grad[a]);
    }
  }, rho, xi, sums);
}
