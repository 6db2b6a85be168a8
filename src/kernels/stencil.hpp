// Matrices on a patch that keep a value for each neighbour and no indices: products, and the steps of multigrid.
//
// Entries are stored as [line][slot][x], so a line of the matrix is one stream. Vectors are [vector][line][x].
// SIMD lanes run along x, and each word of the matrix serves all vectors.
#pragma once
#include <vector>

#include "lanes.hpp"
#include "patch.hpp"

using Eight = float __attribute__((vector_size(32), aligned(4)));

// From the start of a line of the matrix, and from that of a line of a vector.
struct Term {
  std::ptrdiff_t entry, value;
};
using Terms = std::vector<Term>;

// A strided array of PETSc's, as (vector, vertex).
template <class T>
struct Plain {
  T* data;
  std::ptrdiff_t vector, vertex;
  int count;
};

// The entries to ask for in good time, since the processor sees no stream in the short rows of a line.
struct Ahead {
  std::ptrdiff_t distance;  // to the same place in the next line
  bool in_order;            // the terms read a run of rows from there on, which memory delivers fastest as it lies
};

// Calls use(x, r, Σ entry·value) for each word of a line and each of R vectors that lie `apart`.
template <class V, int R, class T, class Use>
inline void line_sums(const Terms& terms, const T* entries, Ahead ahead, const T* values, std::ptrdiff_t apart,
                      int width, Use use) {
  constexpr int WORD = sizeof(V) / sizeof(T), WORDS = Patch::ROUND / WORD;
  const Term *const first = terms.data(), *const last = first + terms.size();
  const T* next = entries + ahead.distance;
  for (int x = 0; x < width; x += Patch::ROUND) {
    V sums[WORDS][R] = {};
    for (const Term* term = first; term != last; ++term, next += Patch::ROUND) {
      const T* row = entries + term->entry + x;
      __builtin_prefetch(ahead.in_order ? next : row + ahead.distance);
      FOR(w, WORDS) {
        const V entry = *reinterpret_cast<const V*>(row + w * WORD);
        FOR(r, R) sums[w][r] += entry * *reinterpret_cast<const V*>(values + term->value + r * apart + x + w * WORD);
      }
    }
    FOR(w, WORDS)
      FOR(r, R) use(x + w * WORD, r, sums[w][r]);
  }
}

// to = factors · from, along a line. Written so that the compiler uses SIMD where both are contiguous.
template <class From, class To>
inline void scale_line(const From* from, std::ptrdiff_t step, const double* factors, To* to, std::ptrdiff_t to_step,
                       int width) {
  int x = 0;
  if (step == 1 && to_step == 1)
    for (; x + LANES <= width; x += LANES) {
      const Lanes scaled =
          Lanes{from[x], from[x + 1], from[x + 2], from[x + 3]} * *reinterpret_cast<const Lanes*>(factors + x);
      To rounded[LANES];
      FOR(k, LANES) rounded[k] = To(scaled[k]);
      std::memcpy(to + x, rounded, sizeof rounded);
    }
  for (; x < width; ++x) to[x * to_step] = To(from[x * step] * factors[x]);
}

template <class T>
void copy_in(const Patch& patch, Plain<const double> from, const double* factors, T* to) {
  dispatch([&] {
    patch.for_each_line([&](std::ptrdiff_t line, auto, std::ptrdiff_t first) {
      for (int r = 0; r < from.count; ++r)
        scale_line(from.data + r * from.vector + first * from.vertex, from.vertex, factors + first,
                   to + r * patch.size() + line * patch.pitch + 1, 1, patch.widths[0]);
    });
  });
}

inline void copy_out(const Patch& patch, const float* from, const double* factors, Plain<double> to) {
  dispatch([&] {
    patch.for_each_line([&](std::ptrdiff_t line, auto, std::ptrdiff_t first) {
      for (int r = 0; r < to.count; ++r)
        scale_line(from + r * patch.size() + line * patch.pitch + 1, 1, factors + first,
                   to.data + r * to.vector + first * to.vertex, to.vertex, patch.widths[0]);
    });
  });
}

// `slots` planes of entries. With B components, slot (k·B + i)·B + j joins component i to j at offset k.
class Stencil {
 public:
  using Offsets = std::vector<Patch::Index>;  // the first is 0

  Stencil(Patch patch, Offsets offsets, int components)
      : patch(patch), offsets(offsets), components(components), slots(offsets.size() * components * components) {
    for (size_t k = 1; k < offsets.size(); ++k) {
      const Term term{std::ptrdiff_t(k) * patch.pitch + 1, shift(k, patch.pitch) + 1};
      const int dx = offsets[k][0];
      const bool in_line = patch.line(offsets[k]) == 0;
      if (in_line) beside_[dx > 0] = term.entry;
      if (!in_line && shift(k, patch.pitch) < 0) earlier_lines_.push_back(term);
      if (!in_line || dx < 0) all_but_next_.push_back(term);
      if (!in_line || dx > 0) all_but_previous_.push_back(term);
      all_.push_back(term);
    }
    all_.push_back({1, 1});
  }

  const Patch patch;
  const Offsets offsets;
  const int components;
  const std::ptrdiff_t slots;

  // y = factors · Ku or factors · Kᵀu, for the slots in `used`. The halos of u, and for Kᵀ of the entries, are filled.
  // With several components the vectors are those of one field.
  void multiply(const double* entries, const std::vector<int>& used, bool transposed, const double* u,
                const double* factors, Plain<double> y) const {
    const int B = components;
    const std::ptrdiff_t pitch = patch.pitch, size = patch.size();
    std::vector<Terms> terms(B);
    for (const int slot : used) {
      const int k = slot / (B * B), i = slot / B % B, j = slot % B;
      if (transposed)
        terms[j].push_back({slot * pitch + 1 - shift(k, slots * pitch), i * size + 1 - shift(k, pitch)});
      else
        terms[i].push_back({slot * pitch + 1, j * size + 1 + shift(k, pitch)});
    }
    const bool in_order = !transposed && std::ptrdiff_t(used.size()) == slots;
    const auto ahead = [&](int i) { return Ahead{(slots + in_order * i * slots / B) * pitch, in_order}; };
    std::vector<double> buffer(y.count * pitch);
    by_count(B > 1 ? 1 : y.count, [&](auto count) {
      dispatch([&] {
        patch.for_each_line([&](std::ptrdiff_t line, auto, std::ptrdiff_t first) {
          for (int i = 0; i < B; ++i)
            line_sums<Lanes, count()>(terms[i], entries + line * slots * pitch, ahead(i), u + line * pitch, size,
                                      width(), [&, out = buffer.data() + i * pitch](int x, int r, Lanes sum) {
              *reinterpret_cast<Lanes*>(out + r * pitch + x) = sum;
            });
          for (int r = 0; r < y.count; ++r)
            scale_line(buffer.data() + r * pitch, 1, factors + first, y.data + r * y.vector + first * y.vertex,
                       y.vertex, width());
        });
      });
    });
  }

  // A sweep of over-relaxed Gauss-Seidel for Ku = b. The halo keeps its values. A forward one from u = 0 skips the
  // later neighbours, and is fastest if the slots of the earlier ones come first.
  void sweep(const float* entries, const float* b, float* u, int vectors, bool backwards, bool from_zero,
             float omega) const {
    const Terms& terms = backwards ? all_but_next_ : from_zero ? earlier_lines_ : all_but_previous_;
    const std::ptrdiff_t pitch = patch.pitch, size = patch.size();
    std::vector<float> buffer((vectors + 2) * pitch);
    float *const inverse = buffer.data(), *const pull = inverse + pitch, *const rest = pull + pitch;
    const int step = backwards ? -1 : 1, start = backwards ? width() - 1 : 0, w = width();
    const std::ptrdiff_t beside = beside_[backwards], next_line = step * slots * pitch;
    by_count(vectors, [&](auto count) {
      constexpr int R = count();
      dispatch([&] {
        patch.for_each_line([&](std::ptrdiff_t line, auto, auto) {
          const float *row = entries + line * slots * pitch, *load = b + line * pitch + 1;
          float* values = u + line * pitch + 1;
          for (int x = 0; x < w; x += 8) {
            __builtin_prefetch(row + next_line + 2 * x);
            word(inverse + x) = omega / word(row + 1 + x);
            word(pull + x) = beside ? word(row + beside + x) * word(inverse + x) : Eight{};
          }
          line_sums<Eight, R>(terms, row, {next_line + 2 * pitch, true}, values - 1, size, w,
                              [=](int x, int r, Eight sum) {
            word(rest + r * pitch + x) =
                (word(load + r * size + x) - sum) * word(inverse + x) + (1 - omega) * word(values + r * size + x);
          });
          // Only the neighbour that was solved last is left, and that makes a recurrence.
          float last[R];
          FOR(r, R) last[r] = values[r * size + start - step];
          for (int k = 0, x = start; k < w; ++k, x += step) {
            const float factor = pull[x];
            FOR(r, R) values[r * size + x] = last[r] = rest[r * pitch + x] - factor * last[r];
          }
        }, backwards);
      });
    });
  }

  // Calls use(index, r, line of b − Ku).
  template <class Use>
  void for_each_residual(const float* entries, const float* b, const float* u, int vectors, Use use) const {
    const std::ptrdiff_t pitch = patch.pitch, size = patch.size();
    std::vector<float> buffer(vectors * pitch);
    by_count(vectors, [&](auto count) {
      dispatch([&] {
        patch.for_each_line([&](std::ptrdiff_t line, const Patch::Index& at, auto) {
          line_sums<Eight, count()>(all_, entries + line * slots * pitch, {slots * pitch, true}, u + line * pitch, size,
                                    width(),
                                    [=, out = buffer.data(), load = b + line * pitch + 1](int x, int r, Eight sum) {
            word(out + r * pitch + x) = word(load + r * size + x) - sum;
          });
          for (int r = 0; r < vectors; ++r) use(at, r, buffer.data() + r * pitch);
        });
      });
    });
  }

  int width() const { return patch.widths[0]; }

 private:
  static Eight& word(float* values) { return *reinterpret_cast<Eight*>(values); }
  static Eight word(const float* values) { return *reinterpret_cast<const Eight*>(values); }
  std::ptrdiff_t shift(size_t k, std::ptrdiff_t line_length) const {
    return patch.line(offsets[k]) * line_length + offsets[k][0];
  }

  Terms all_, earlier_lines_, all_but_next_, all_but_previous_;
  std::ptrdiff_t beside_[2] = {};  // the entries of x − 1 and x + 1; 0 if there is none
};
