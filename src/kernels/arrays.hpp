// NumPy arrays in the bindings.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>
#include <vector>

namespace nb = nanobind;

template <class T, class... More>
using Dense = nb::ndarray<T, nb::c_contig, nb::device::cpu, More...>;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

template <class T, class... More>
T* sized(const Dense<T, More...>& array, size_t size) {
  require(array.size() == size, "an array has the wrong size");
  return array.data();
}

template <class T>
nb::ndarray<nb::numpy, T, nb::ndim<1>> as_array(std::vector<T> values) {
  auto* kept = new std::vector<T>(std::move(values));
  nb::capsule owner(kept, [](void* vector) noexcept { delete static_cast<std::vector<T>*>(vector); });
  return {kept->data(), {kept->size()}, owner};
}

// An implicit conversion would make a kernel write to a copy.
inline const auto in = nb::arg();
inline const auto exact = nb::arg().noconvert();

void bind_scans(nb::module_& module);
void bind_stencils(nb::module_& module);
