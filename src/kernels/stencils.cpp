// Python bindings of the loops over stencils. Shapes are checked here, so that the loops need not.
#include <nanobind/stl/array.h>

#include "arrays.hpp"
#include "transfer.hpp"

namespace {

using Factors = Dense<const double>;
template <class T>
using Rows = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;

Patch::Index padded(const std::vector<int>& numbers, int filler) {
  require(numbers.size() >= 1 && numbers.size() <= Patch::AXES, "a patch has 1 to 4 axes");
  Patch::Index index{filler, filler, filler, filler};
  std::copy(numbers.begin(), numbers.end(), index.begin());
  return index;
}

template <class T>
Plain<T> plain(const Patch& patch, const Rows<T>& array) {
  require(array.shape(0) >= 1 && array.shape(0) <= 4, "a pass takes 1 to 4 vectors");
  require(std::ptrdiff_t(array.shape(1)) == patch.vertices(), "a vector does not fit the patch");
  return {array.data(), array.stride(0), array.stride(1), int(array.shape(0))};
}

int vectors_in(const Dense<float>& array) {
  require(array.ndim() > 1 && array.shape(0) >= 1 && array.shape(0) <= 4, "a pass takes 1 to 4 vectors");
  return int(array.shape(0));
}

template <class T>
T* entries_of(const Stencil& stencil, const Dense<T>& array) {
  return sized(array, stencil.slots * stencil.patch.size());
}

template <class T>
void bind_copy_in(nb::class_<Patch>& patch) {
  patch.def("copy_in", [](const Patch& l, Rows<const double> from, Factors factors, Dense<T> to) {
    copy_in(l, plain(l, from), sized(factors, l.vertices()), sized(to, from.shape(0) * l.size()));
  }, in, in, exact);
}

}  // namespace

void bind_stencils(nb::module_& m) {
  nb::class_<Patch> patch(m, "Patch");
  patch.def("__init__", [](Patch* self, std::vector<int> widths) {
    for (const int width : widths) require(width >= 0, "a width is negative");
    new (self) Patch(int(widths.size()), padded(widths, 1));
  });
  patch.def_ro("pitch", &Patch::pitch);
  bind_copy_in<float>(patch);
  bind_copy_in<double>(patch);
  patch.def("copy_out", [](const Patch& l, Dense<float> from, Factors factors, Rows<double> to) {
    copy_out(l, sized(from, to.shape(0) * l.size()), sized(factors, l.vertices()), plain(l, to));
  }, exact, in, exact);

  m.def("round_entries", [](Dense<double> from, std::vector<int> slots, double scale, Dense<float> to) {
    require(from.ndim() > 1 && from.size() > 0, "entries have slots and lines");
    const size_t pitch = from.shape(from.ndim() - 1), given = from.shape(from.ndim() - 2);
    const size_t lines = from.size() / (given * pitch);
    for (const int slot : slots) require(size_t(slot) < given, "no such slot");
    const std::vector<double> factors(pitch, scale);
    float* next = sized(to, lines * slots.size() * pitch);
    dispatch([&] {
      for (size_t line = 0; line < lines; ++line)
        for (const int slot : slots)
          scale_line(from.data() + (line * given + slot) * pitch, 1, factors.data(), next, 1, int(pitch)),
              next += pitch;
    });
  }, exact, in, in, exact);

  nb::class_<Stencil> stencil(m, "Stencil");
  stencil.def("__init__", [](Stencil* self, const Patch& l, std::vector<std::vector<int>> offsets, int components) {
    Stencil::Offsets indices;
    for (const auto& offset : offsets) {
      for (const int step : offset) require(std::abs(step) <= 1, "an offset reaches beyond the halo");
      indices.push_back(padded(offset, 0));
    }
    require(!indices.empty() && indices[0] == Patch::Index{} && components >= 1, "a stencil starts at its diagonal");
    new (self) Stencil(l, indices, components);
  });
  stencil.def("multiply",
              [](const Stencil& s, Dense<double> entries, std::vector<int> used, bool transposed, Dense<double> u,
                 Factors factors, Rows<double> y) {
    for (const int slot : used) require(slot >= 0 && slot < s.slots, "no such slot");
    require(s.components == 1 || int(y.shape(0)) == s.components, "a field has the wrong components");
    s.multiply(entries_of(s, entries), used, transposed, sized(u, y.shape(0) * s.patch.size()),
               sized(factors, s.patch.vertices()), plain(s.patch, y));
  },
              exact, in, in, exact, in, exact);
  stencil.def("sweep",
              [](const Stencil& s, Dense<float> entries, Dense<float> b, Dense<float> u, bool backwards, bool from_zero,
                 float omega) {
    const int vectors = vectors_in(u);
    s.sweep(entries_of(s, entries), sized(b, u.size()), sized(u, vectors * s.patch.size()), vectors, backwards,
            from_zero, omega);
  },
              exact, exact, exact, in, in, in);

  nb::class_<Transfer> transfer(m, "Transfer");
  transfer.def("__init__", [](Transfer* self, const Stencil& fine, const Patch& coarse,
                              std::array<std::vector<std::vector<int>>, 2> given) {
    Transfer::Ends ends;
    require(fine.components == 1 && coarse.dimension == fine.patch.dimension, "the levels do not match");
    FOR(e, 2)
      for (int axis = 0; axis < coarse.dimension; ++axis) {
        ends[e][axis] = given[e].at(axis);
        require(int(ends[e][axis].size()) == fine.patch.widths[axis] + 2, "the ends do not fit the patch");
        for (int k = 1; k <= fine.patch.widths[axis]; ++k) {
          const int index = ends[e][axis][k];
          require(index >= 0 && index < coarse.widths[axis] + 2, "an end lies beyond the halo");
          FOR(other, 6)
            require(std::abs(given[other % 2].at(axis).at(k + other / 2 - 1) - index) <= 1, "ends lie far apart");
        }
      }
    new (self) Transfer{fine, coarse, ends};
  });
  transfer.def("restrict",
               [](const Transfer& t, Dense<float> entries, Dense<float> b, Dense<float> u, Dense<float> sums) {
    const int vectors = vectors_in(u);
    t.restrict(entries_of(t.fine, entries), sized(b, u.size()), sized(u, vectors * t.fine.patch.size()), vectors,
               sized(sums, vectors * t.coarse.size()));
  }, exact, exact, exact, exact);
  transfer.def("prolong", [](const Transfer& t, Dense<float> values, Dense<float> u) {
    const int vectors = vectors_in(u);
    t.prolong(sized(values, vectors * t.coarse.size()), vectors, sized(u, vectors * t.fine.patch.size()));
  }, exact, exact);
  transfer.def("galerkin", [](const Transfer& t, Dense<float> entries, Dense<double> sums) {
    size_t size = t.coarse.size();
    for (int axis = 0; axis < t.coarse.dimension; ++axis) size *= 3;
    t.galerkin(entries_of(t.fine, entries), sized(sums, size));
  }, exact, exact);
}
