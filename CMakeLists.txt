cmake_minimum_required(VERSION 3.20...4.0)
project(dyadreg LANGUAGES CXX)

option(DYADREG_OPENMP "Use OpenMP where the compiler has it" ON)
option(DYADREG_WERROR "Treat compiler warnings as errors" OFF)
option(DYADREG_CORE_TESTS "Build the core's tests, under sanitizers, in place of the package" OFF)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64)$" AND CMAKE_SIZEOF_VOID_P EQUAL 8
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(default_sets "baseline;avx2;avx512")
else()
  set(default_sets "baseline")
endif()
set(DYADREG_INSTRUCTION_SETS "${default_sets}" CACHE STRING "The kernels to build")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
include(cpp/eigen.cmake)

add_library(common INTERFACE)
target_include_directories(common INTERFACE cpp)
target_include_directories(common SYSTEM INTERFACE "${DYADREG_EIGEN_DIR}")
target_compile_definitions(common INTERFACE EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
if(MSVC)
  target_compile_options(common INTERFACE /utf-8 /bigobj /W3 $<$<BOOL:${DYADREG_WERROR}>:/WX>)
  set(flags_avx2 /arch:AVX2)
  set(flags_avx512 /arch:AVX512)
else()
  target_compile_options(common INTERFACE -Wall -Wextra -Wshadow -ffp-contract=fast -fno-math-errno
                                          $<$<BOOL:${DYADREG_WERROR}>:-Werror>)
  set(flags_avx2 -mavx2 -mfma)
  set(flags_avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC 12 warns about its own AVX-512 headers.
    list(APPEND flags_avx512 -Wno-maybe-uninitialized -Wno-uninitialized)
  endif()
endif()
find_package(Threads REQUIRED)
target_link_libraries(common INTERFACE Threads::Threads)
if(DYADREG_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(common INTERFACE OpenMP::OpenMP_CXX)
  endif()
endif()

file(GLOB core_sources CONFIGURE_DEPENDS cpp/core/*.cpp)

if(DYADREG_CORE_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
  return()
endif()

find_package(pybind11 CONFIG REQUIRED)

# The bindings hold no kernel, so every module can share one baseline build of them.
add_library(bindings OBJECT cpp/bind/rows.cpp cpp/bind/sums.cpp cpp/bind/factors.cpp
                            cpp/bind/models.cpp)
target_link_libraries(bindings PRIVATE common pybind11::module pybind11::opt_size)
set_target_properties(bindings PROPERTIES UNITY_BUILD ON)

# One module for each instruction set: in one library, the linker would let them share inline code.
foreach(set IN LISTS DYADREG_INSTRUCTION_SETS)
  add_library(core_${set} OBJECT ${core_sources})
  target_link_libraries(core_${set} PRIVATE common)
  target_compile_options(core_${set} PRIVATE ${flags_${set}})
  # Eigen is parsed once a batch, not once a file, which halves the time to build.
  set_target_properties(core_${set} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

  pybind11_add_module(_core_${set} NO_EXTRAS cpp/bind/module.cpp)
  target_compile_definitions(_core_${set} PRIVATE DYADREG_MODULE=_core_${set})
  target_link_libraries(_core_${set} PRIVATE core_${set} bindings common)
  install(TARGETS _core_${set} DESTINATION dyadreg/_native)
endforeach()

python_add_library(_cpu MODULE WITH_SOABI cpp/bind/cpu.cpp)
target_link_libraries(_cpu PRIVATE common)
install(TARGETS _cpu DESTINATION dyadreg/_native)

file(GLOB eigen_notices "${DYADREG_EIGEN_DIR}/COPYING.*")
install(FILES ${eigen_notices} DESTINATION dyadreg/licenses/eigen)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.metadata as m; print(*[f.locate().as_posix() for f in m.files('pybind11') if f.name == 'LICENSE'], sep=';')"
  OUTPUT_VARIABLE pybind11_notices OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
install(FILES ${pybind11_notices} DESTINATION dyadreg/licenses/pybind11)
