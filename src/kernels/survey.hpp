// Measures the coefficients at every quadrature point. What is sound is for model/validity.py to say.
#pragma once
#include <limits>

#include "cell_loop.hpp"

struct Survey {
  bool finite;
  double cordes_ratio;  // min tr(A)² / (|A|² + length² |b|²)
  double mesh_peclet;   // max |v| h / 2A, along the altitudes of the simplices
  double cell_peclet;   // max length |v| / A
  double cancellation;  // max of a diagonal entry of A over its pivot
  double least_pivot, greatest_trace;
};

template <int N>
Survey survey(const Block& block, const Strided* A, const Strided* b, const Strided* v, double length) {
  const Lanes infinity = splat(std::numeric_limits<double>::infinity());
  Lanes poison{}, ratio = infinity, least_pivot = infinity, mesh_peclet{}, cell_peclet{}, loss{}, greatest_trace{};
  for_each_simplex<N>(block, [&](const Simplex<N>& s) {
    Lanes diffusion[N * N] = {}, carried[N] = {};
    for (int q = 0; q <= N; ++q) {
      Lanes a[N * N], drift[N], velocity[N], trace{};
      s.template read<N * N>(A, q, a);
      s.template read<N>(b, q, drift);
      s.template read<N>(v, q, velocity);
      FOR(i, N) trace += a[i * N + i], carried[i] += velocity[i];
      FOR(k, N * N) diffusion[k] += a[k];
      const Lanes size = dot<N * N>(a, a) + length * length * dot<N>(drift, drift), speed = dot<N>(velocity, velocity);
      poison += 0 * (size + speed);  // NaN unless all are finite
      ratio = lesser(ratio, trace * trace / size);
      Lanes diagonal[N], pivot = infinity;
      FOR(i, N) diagonal[i] = a[i * N + i];
      FOR(k, N) {
        const Lanes inverse = 1 / a[k * N + k];
        // Less its round-off, so that no contrast is understated. It comes first, so that a NaN replaces no other.
        pivot = lesser(a[k * N + k] - 1e-13 * magnitude(diagonal[k]), pivot);
        loss = greater(diagonal[k] * inverse, loss);
        for (int i = k + 1; i < N; ++i)
          for (int j = k + 1; j <= i; ++j) a[i * N + j] -= a[i * N + k] * a[j * N + k] * inverse;
      }
      least_pivot = lesser(least_pivot, pivot);
      greatest_trace = greater(greatest_trace, trace);
      cell_peclet = greater(cell_peclet, speed / (pivot * pivot));
    }
    FOR(c, N + 1) {
      Lanes flux[N];
      FOR(i, N) flux[i] = dot<N>(diffusion + i * N, s.grad[c]);
      mesh_peclet = greater(mesh_peclet, magnitude(dot<N>(carried, s.grad[c])) / (2 * dot<N>(flux, s.grad[c])));
    }
  });
  return {total(poison) == 0, least(ratio),       greatest(mesh_peclet),   length * std::sqrt(greatest(cell_peclet)),
          greatest(loss),     least(least_pivot), greatest(greatest_trace)};
}
