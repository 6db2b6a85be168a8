cmake_minimum_required(VERSION 3.18...3.31)
project(driftcell LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_STRIP_TRAILING_WHITESPACE OUTPUT_VARIABLE nanobind_ROOT)
find_package(nanobind CONFIG REQUIRED)

# Neither PETSc nor MPI is linked, and there is no -march: one build serves a whole cluster.
nanobind_add_module(_kernels NOMINSIZE src/kernels/module.cpp src/kernels/scans.cpp src/kernels/stencils.cpp)
target_compile_options(_kernels PRIVATE -O3 -ffp-contract=fast -Wall -Wextra -Wno-psabi)
install(TARGETS _kernels LIBRARY DESTINATION driftcell)
