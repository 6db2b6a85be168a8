// Python bindings of the element loops. Shapes are checked here, so that the loops need not.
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

Strided strided(const Coefficient& array, std::ptrdiff_t items, std::ptrdiff_t rows, std::ptrdiff_t columns) {
  if (array.ndim() == 0) return {array.data(), 0, 0, 0};
  require(array.ndim() == 3, "a coefficient has no axes or three");
  auto stride = [&](int axis, std::ptrdiff_t extent) -> std::ptrdiff_t {
    require(array.shape(axis) == 1 || std::ptrdiff_t(array.shape(axis)) == extent,
            "a coefficient does not fit the block");
    return array.shape(axis) == 1 ? 0 : array.stride(axis);
  };
  return {array.data(), stride(0, items), stride(1, rows), stride(2, columns)};
}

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

  Cells(Corners c, Table s, Coefficient g, Coefficient v, size_t vertices)
      : kept_cells(c), kept_simplices(s), kept_gradients(g), kept_volumes(v), vertices(vertices) {
    check_cells(s, c.shape(2), c.data(), c.size(), vertices);
    dimension = int(s.shape(1)) - 1, corners = int(c.shape(2)), simplex_count = int(s.shape(0));
    rows = c.shape(0), columns = c.shape(1), cells = c.data(), simplices = s.data();
    gradients = strided(g, points() * dimension, rows, columns);
    volumes = strided(v, simplex_count, rows, columns);
  }
  int points() const { return simplex_count * (dimension + 1); }
  Strided scalar(const Coefficient& array) const { return strided(array, points(), rows, columns); }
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
  Dense<const int64_t, nb::ndim<1>> offsets;
  Dense<const int32_t, nb::ndim<1>> columns;
  Output values;

  Sparse blocks(const Cells& cells, size_t size) const {
    require(offsets.size() == cells.vertices + 1 && values.size() == columns.size() * size * size,
            "a matrix does not fit the mesh");
    return {offsets.data(), columns.data(), values.data()};
  }
};

template <class Call>
auto by_dimension(const Block& block, Call call) {
  switch (block.dimension) {
    case 1: return call(std::integral_constant<int, 1>{});
    case 2: return call(std::integral_constant<int, 2>{});
    case 3: return call(std::integral_constant<int, 3>{});
    default: return call(std::integral_constant<int, 4>{});
  }
}

}  // namespace

// Calls kernel<N>(c, ...) with N the dimension of the block `c`.
#define KERNEL(kernel, ...)             \
  by_dimension(c, [&](auto dimension) { \
    constexpr int N = dimension();      \
    return kernel<N>(c, __VA_ARGS__);   \
  })

NB_MODULE(_kernels, m) {
  // An implicit conversion would make a kernel add to a copy.
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();

  nb::class_<Cells>(m, "Cells").def(nb::init<Cells::Corners, Table, Coefficient, Coefficient, size_t>());
  nb::class_<Matrix>(m, "Matrix")
      .def(nb::init<decltype(Matrix::offsets), decltype(Matrix::columns), Output>(), in, in, out);
  nb::class_<Survey>(m, "Survey")
      .def_ro("sound", &Survey::sound)
      .def_ro("cordes_ratio", &Survey::cordes_ratio)
      .def_ro("mesh_peclet", &Survey::mesh_peclet)
      .def_ro("cell_peclet", &Survey::cell_peclet)
      .def_ro("least_pivot", &Survey::least_pivot)
      .def_ro("greatest_trace", &Survey::greatest_trace);

  bind_scans(m);
  m.def("uses_avx2", &uses_avx2);
  m.def("pattern", [](Table cells, Table simplices, Dense<int64_t, nb::ndim<1>> offsets) {
    const int64_t vertices = int64_t(offsets.size()) - 1;
    const int corners = int(cells.shape(1));
    check_cells(simplices, corners, cells.data(), cells.size(), vertices);
    const Couplings pairs(simplices.data(), int(simplices.shape(0)), int(simplices.shape(1)) - 1, corners);
    return as_array(pattern(cells.data(), cells.shape(0), corners, pairs, vertices, offsets.data()));
  }, in, in, out);

  m.def("survey", [](const Cells& c, Coefficients A, Coefficients b, Coefficients v, double length) {
    return KERNEL(survey, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.tensor(v, 1).data(), length);
  });
  m.def("advection_diffusion", [](const Cells& c, Coefficients A, Coefficients v, Coefficient w, const Matrix& K) {
    KERNEL(advection_diffusion, c.tensor(A, 2).data(), c.tensor(v, 1).data(), c.scalar(w), K.blocks(c, 1));
  });
  m.def("load", [](const Cells& c, Coefficient f, Coefficients F, Output vector) {
    KERNEL(load, c.scalar(f), c.tensor(F, 1).data(), c.nodal(vector, 1));
  }, in, in, in, out);
  m.def("interpolate", [](const Cells& c, Input u, Output samples) {
    KERNEL(interpolate, c.nodal(u, 1), sized(samples, (N + 1) * c.points() * c.rows * c.columns));
  }, in, in, out);

  m.def("regular_correctors",
        [](const Cells& c, Coefficients A, Coefficients v, Coefficient w, Input rho, const Matrix& K, Output loads,
           Output drift) {
    KERNEL(regular_correctors, c.tensor(A, 2).data(), c.tensor(v, 1).data(), c.scalar(w), c.nodal(rho, 1),
           K.blocks(c, 1), c.nodal(loads, N + 1), sized(drift, N));
  },
        in, in, in, in, in, in, out, out);
  m.def("regular_effective", [](const Cells& c, Coefficients A, Coefficient w, Input rho, Input chi, Output sum) {
    KERNEL(regular_effective, c.tensor(A, 2).data(), c.scalar(w), c.nodal(rho, 1), c.nodal(chi, N), sized(sum, N * N));
  }, in, in, in, in, in, out);
  m.def("regular_fields",
        [](const Cells& c, Coefficients A, Coefficients v, Coefficient w, Input rho, Input chi, Output moments) {
    KERNEL(regular_fields, c.tensor(A, 2).data(), c.tensor(v, 1).data(), c.scalar(w), c.nodal(rho, 1), c.nodal(chi, N),
           c.nodal(moments, N + N * N));
  }, in, in, in, in, in, in, out);

  m.def("cordes_system",
        [](const Cells& c, Coefficients A, Coefficients b, Coefficient gamma, const Matrix& K, Output loads,
           Output means) {
    KERNEL(cordes_system, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.scalar(gamma), K.blocks(c, N),
           c.nodal(loads, (N + 2) * N), sized(means, N + 1));
  },
        in, in, in, in, in, out, out);
  m.def("cordes_effective",
        [](const Cells& c, Coefficients A, Coefficient gamma, Input rho, Input xi, Output sum, Output range) {
    KERNEL(cordes_effective, c.tensor(A, 2).data(), c.scalar(gamma), c.nodal(rho, N), c.nodal(xi, N * N),
           sized(sum, N * N), sized(range, 2));
  }, in, in, in, in, in, out, out);
  m.def("cordes_fields",
        [](const Cells& c, Coefficients A, Coefficients b, Coefficient gamma, Input rho, Input xi, Output moments) {
    KERNEL(cordes_fields, c.tensor(A, 2).data(), c.tensor(b, 1).data(), c.scalar(gamma), c.nodal(rho, N),
           c.nodal(xi, N * N), c.nodal(moments, 1 + 2 * N));
  }, in, in, in, in, in, in, out);
}
