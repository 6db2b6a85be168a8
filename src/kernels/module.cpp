// Python bindings of the element loops. Shapes are checked here, so that the loops need not.
#include <deque>
#include <optional>
#include <type_traits>

#include "arrays.hpp"
#include "cordes.hpp"
#include "pattern.hpp"
#include "regular.hpp"
#include "survey.hpp"

namespace {

using Input = Dense<const double>;
using Output = Dense<double>;
using Table = Dense<const int32_t, nb::ndim<2>>;
using Coefficient = nb::ndarray<const double, nb::device::cpu>;  // a scalar, or broadcast to (item, row, cell)
using Coefficients = std::vector<Coefficient>;

void check_cells(const Table& simplices, size_t corners, const int32_t* cells, size_t size, int64_t vertices) {
  const size_t n = simplices.shape(1) - 1;
  require(n >= 1 && n <= 4 && corners <= (1u << n), "cells have 1 to 4 dimensions and at most the corners of a box");
  for (size_t k = 0; k < simplices.size(); ++k) require(size_t(simplices.data()[k]) < corners, "no such corner");
  for (size_t k = 0; k < size; ++k) require(cells[k] >= 0 && cells[k] < vertices, "no such vertex");
}

// A block, with the arrays it points into and the number of vertices on this rank.
struct Cells : Block {
  using Corners = Dense<const int32_t, nb::ndim<3>>;
  Corners kept_cells;
  Table kept_simplices;
  Coefficient kept_gradients, kept_volumes;
  size_t vertices;
  mutable std::deque<std::vector<double>> copies;  // of arrays that do not hold whole lanes

  Cells(Corners c, Table s, Coefficient g, Coefficient v, size_t vertices)
      : kept_cells(c), kept_simplices(s), kept_gradients(g), kept_volumes(v), vertices(vertices) {
    check_cells(s, c.shape(2), c.data(), c.size(), vertices);
    dimension = int(s.shape(1)) - 1, corners = int(c.shape(2)), simplex_count = int(s.shape(0));
    rows = c.shape(0), columns = c.shape(1), cells = c.data(), simplices = s.data();
    gradients = strided(g, points() * dimension);
    volumes = strided(v, simplex_count);
  }
  int points() const { return simplex_count * (dimension + 1); }
  Strided strided(const Coefficient& array, std::ptrdiff_t items) const {
    require(array.ndim() == 0 || array.ndim() == 3, "a coefficient has no axes or three");
    std::ptrdiff_t extents[3] = {items, rows, columns}, strides[3] = {};
    for (size_t axis = 0; axis < 3; ++axis) {
      const std::ptrdiff_t extent = array.ndim() ? array.shape(axis) : 1;
      require(extent == 1 || extent == extents[axis], "a coefficient does not fit the block");
      strides[axis] = extent == 1 ? 0 : array.stride(axis);
      extents[axis] = strides[axis] ? extent : 1;
    }
    if (strides[2] == 1 && columns >= LANES) return {array.data(), strides[0], strides[1], 1};
    const std::ptrdiff_t length = std::max<std::ptrdiff_t>(extents[2], LANES);
    double* next = copies.emplace_back(extents[0] * extents[1] * length).data();
    const Strided copy{next, strides[0] ? extents[1] * length : 0, strides[1] ? length : 0, strides[2] != 0};
    for (std::ptrdiff_t item = 0; item < extents[0]; ++item)
      for (std::ptrdiff_t row = 0; row < extents[1]; ++row)
        for (std::ptrdiff_t cell = 0; cell < length; ++cell)
          *next++ = array.data()[item * strides[0] + row * strides[1] + std::min(cell, extents[2] - 1) * strides[2]];
    return copy;
  }
  Strided scalar(const Coefficient& array) const { return strided(array, points()); }
  std::vector<Strided> tensor(const Coefficients& arrays, int rank) const {
    require(int(arrays.size()) == (rank == 1 ? dimension : dimension * dimension), "wrong number of components");
    std::vector<Strided> components;
    for (const auto& array : arrays) components.push_back(scalar(array));
    return components;
  }
  template <class Array>
  auto nodal(const Array& array, size_t components) const {
    require(array.size() == vertices * components, "a field does not fit the mesh");
    return array.data();
  }
};

struct Matrix {
  using Offsets = Dense<const int64_t, nb::ndim<1>>;
  using Columns = Dense<const int32_t, nb::ndim<1>>;
  Output values;
  Offsets offsets;
  Columns columns;
  std::optional<Patch> patch;
  std::vector<int> shape;

  Matrix(Offsets offsets, Columns columns, Output values) : values(values), offsets(offsets), columns(columns) {}
  Matrix(const Patch& patch, std::vector<int> shape, Output values) : values(values), patch(patch), shape(shape) {}

  Sparse blocks(const Cells& cells, size_t size) const {
    if (!patch) {
      require(offsets.size() == cells.vertices + 1, "a matrix does not fit the mesh");
      return {offsets.data(), columns.data(), sized(values, columns.size() * size * size), nullptr, nullptr};
    }
    require(patch->dimension == cells.dimension && int(shape.size()) == cells.dimension &&
                cells.corners == 1 << cells.dimension && cells.columns <= patch->widths[0],
            "a stencil does not fit the mesh");
    return {nullptr, nullptr, sized(values, (2 * cells.corners - 1) * size * size * patch->size()), &*patch,
            shape.data()};
  }
};

}  // namespace

// Calls kernel<N>(c, ...) with N the dimension of the block `c`.
#define KERNEL(kernel, ...)                   \
  by_count(c.dimension, [&](auto dimension) { \
    constexpr int N = dimension();            \
    return kernel<N>(c, __VA_ARGS__);         \
  })

NB_MODULE(_kernels, m) {
  nb::class_<Cells>(m, "Cells").def(nb::init<Cells::Corners, Table, Coefficient, Coefficient, size_t>());
  nb::class_<Matrix>(m, "Matrix")
      .def(nb::init<Matrix::Offsets, Matrix::Columns, Output>(), in, in, exact)
      .def(nb::init<const Patch&, std::vector<int>, Output>(), in, in, exact);
  nb::class_<Survey>(m, "Survey")
      .def_ro("finite", &Survey::finite)
      .def_ro("cancellation", &Survey::cancellation)
      .def_ro("cordes_ratio", &Survey::cordes_ratio)
      .def_ro("mesh_peclet", &Survey::mesh_peclet)
      .def_ro("cell_peclet", &Survey::cell_peclet)
      .def_ro("least_pivot", &Survey::least_pivot)
      .def_ro("greatest_trace", &Survey::greatest_trace);

  nb::set_leak_warnings(false);  // PETSc may still hold its preconditioners when Python ends
  bind_scans(m);
  bind_stencils(m);
  m.def("uses_avx2", &uses_avx2);
  m.def("pattern", [](Table cells, Table simplices, Dense<int64_t, nb::ndim<1>> offsets) {
    const int64_t vertices = int64_t(offsets.size()) - 1;
    const int corners = int(cells.shape(1));
    check_cells(simplices, corners, cells.data(), cells.size(), vertices);
    const Couplings pairs(simplices.data(), int(simplices.shape(0)), int(simplices.shape(1)) - 1, corners);
    return as_array(pattern(cells.data(), cells.shape(0), corners, pairs, vertices, offsets.data()));
  }, in, in, exact);

  m.def("survey", [](const Cells& c, Coefficients A, Coefficients b, Coefficients v, double length) {
    return KERNEL(survey, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.tensor(v, 1).data(), length);
  });
  m.def("advection_diffusion", [](const Cells& c, Coefficients A, Coefficients v, Coefficient w, const Matrix& K) {
    KERNEL(advection_diffusion, c.tensor(A, 2).data(), c.tensor(v, 1).data(), c.scalar(w), K.blocks(c, 1));
  });
  m.def("mass", [](const Cells& c, Coefficient w, const Matrix& M) { KERNEL(mass, c.scalar(w), M.blocks(c, 1)); });
  m.def("load", [](const Cells& c, Coefficient f, Coefficients F, Output vector) {
    KERNEL(load, c.scalar(f), c.tensor(F, 1).data(), c.nodal(vector, 1));
  }, in, in, in, exact);
  m.def("interpolate", [](const Cells& c, Input u, Output samples) {
    KERNEL(interpolate, c.nodal(u, 1), sized(samples, (N + 1) * c.points() * c.rows * c.columns));
  }, in, in, exact);

  m.def("gradient_moments", [](const Cells& c, Input u, Output moments) {
    KERNEL(gradient_moments, c.nodal(u, N), c.nodal(moments, N * N));
  }, in, in, exact);

  m.def("regular_correctors",
        [](const Cells& c, Coefficients A, Coefficients v, Coefficient w, Input rho, const Matrix& K, Output loads) {
    KERNEL(regular_correctors, c.tensor(A, 2).data(), c.tensor(v, 1).data(), c.scalar(w), c.nodal(rho, 1),
           K.blocks(c, 1), c.nodal(loads, 2 * N + 1));
  }, in, in, in, in, in, in, exact);
  m.def("regular_effective",
        [](const Cells& c, Coefficients A, Coefficient w, Input rho, Input chi, double least, Output sum) {
    KERNEL(regular_effective, c.tensor(A, 2).data(), c.scalar(w), c.nodal(rho, 1), c.nodal(chi, N), least,
           sized(sum, N * N));
  }, in, in, in, in, in, in, exact);

  m.def("cordes_system",
        [](const Cells& c, Coefficients A, Coefficients b, Coefficient gamma, const Matrix& K, Output loads,
           Output means) {
    KERNEL(cordes_system, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.scalar(gamma), K.blocks(c, N),
           c.nodal(loads, (N + 2) * N), sized(means, N + 1));
  },
        in, in, in, in, in, exact, exact);
  m.def("cordes_effective",
        [](const Cells& c, Coefficients A, Coefficient gamma, Input rho, Input xi, Output sum, Output range) {
    KERNEL(cordes_effective, c.tensor(A, 2).data(), c.scalar(gamma), c.nodal(rho, N), c.nodal(xi, N * N),
           sized(sum, N * N), sized(range, 2));
  }, in, in, in, in, in, exact, exact);
  m.def("cordes_fields",
        [](const Cells& c, Coefficients A, Coefficients b, Coefficient gamma, Input rho, Input xi, Output moments) {
    KERNEL(cordes_fields, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.scalar(gamma), c.nodal(rho, N),
           c.nodal(xi, N * N), c.nodal(moments, 1 + 2 * N));
  }, in, in, in, in, in, in, exact);
}
