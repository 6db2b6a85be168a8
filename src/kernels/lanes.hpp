// Arithmetic on several cells at once, one cell to a SIMD lane.
#pragma once
#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <type_traits>

constexpr int LANES = 4;
using Lanes = double __attribute__((vector_size(8 * LANES), aligned(8)));

#define UNROLL _Pragma("GCC unroll 16")
#define FOR(i, count) UNROLL for (int i = 0; i < (count); ++i)

// Calls `call` with a count from 1 to 4 as a constant, so that loops over it unroll.
template <class Call>
auto by_count(int count, Call call) {
  switch (count) {
    case 1: return call(std::integral_constant<int, 1>{});
    case 2: return call(std::integral_constant<int, 2>{});
    case 3: return call(std::integral_constant<int, 3>{});
    default: return call(std::integral_constant<int, 4>{});
  }
}

inline Lanes splat(double x) { return Lanes{x, x, x, x}; }
inline Lanes lesser(Lanes a, Lanes b) { return a < b ? a : b; }
inline Lanes greater(Lanes a, Lanes b) { return a > b ? a : b; }
inline Lanes magnitude(Lanes a) { return greater(a, -a); }
inline double total(Lanes a) { return (a[0] + a[1]) + (a[2] + a[3]); }
inline double least(Lanes a) { return std::min({a[0], a[1], a[2], a[3]}); }
inline double greatest(Lanes a) { return std::max({a[0], a[1], a[2], a[3]}); }

template <int N>
inline Lanes dot(const Lanes* a, const Lanes* b) {
  Lanes sum = a[0] * b[0];
  FOR(i, N - 1) sum += a[i + 1] * b[i + 1];
  return sum;
}

// Consecutive cells of one row of a block. Only a row shorter than the lanes has fewer, and repeats its last cell.
struct Tile {
  std::ptrdiff_t row, first;
  int count;
};

// An array over (item, row, cell) that holds whole lanes. A stride of zero broadcasts, and that of cells is 0 or 1.
struct Strided {
  const double* data;
  std::ptrdiff_t item, row, cell;

  Lanes load(int index, const Tile& tile) const {
    return *reinterpret_cast<const Lanes*>(data + tile.row * row + tile.first * cell + index * item);
  }
};

// Each loop is compiled for the baseline and for AVX2, and the processor decides at run time.
template <class Loop>
__attribute__((flatten, noinline)) void run_baseline(Loop& loop) {
  loop();
}

#if defined(__x86_64__)
inline bool uses_avx2() {
  static const bool usable =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && !std::getenv("DRIFTCELL_NO_AVX2");
  return usable;
}
template <class Loop>
__attribute__((flatten, noinline, target("avx2,fma"))) void run_avx2(Loop& loop) {
  loop();
}
template <class Loop>
void dispatch(Loop loop) {
  uses_avx2() ? run_avx2(loop) : run_baseline(loop);
}
#else
inline bool uses_avx2() { return false; }
template <class Loop>
void dispatch(Loop loop) {
  run_baseline(loop);
}
#endif
