cmake_minimum_required(VERSION 3.21...4.0)
project(dyadreg LANGUAGES CXX)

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
include(cpp/bind/eigen.cmake)
add_subdirectory(cpp)
find_package(pybind11 CONFIG REQUIRED)

# The bindings hold no kernel, so every module can share one baseline build of them.
add_library(sum_bindings OBJECT cpp/bind/sums.cpp cpp/bind/factors.cpp)
add_library(bindings OBJECT cpp/bind/rows.cpp cpp/bind/families.cpp cpp/bind/models.cpp
                            cpp/bind/parts.cpp cpp/bind/disk.cpp)
foreach(target sum_bindings bindings)
  target_link_libraries(${target} PRIVATE dyadreg_headers dyadreg_options pybind11::module
                                          pybind11::opt_size)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON)
endforeach()

# One module for each instruction set: in one library, the linker would let them share inline code.
foreach(set IN LISTS DYADREG_INSTRUCTION_SETS)
  pybind11_add_module(_core_${set} NO_EXTRAS cpp/bind/module.cpp)
  target_compile_definitions(_core_${set} PRIVATE DYADREG_MODULE=_core_${set})
  # Wider registers speed the sums over many columns, and slow the sweeps over effects.
  if(set STREQUAL "avx512")
    if(NOT "avx2" IN_LIST DYADREG_INSTRUCTION_SETS)
      message(FATAL_ERROR "The avx512 kernels have only the sums, so build avx2 too.")
    endif()
    dyadreg_add_core(core_${set} ${set} base sums)
    target_compile_definitions(_core_${set} PRIVATE DYADREG_SUMS_ALONE)
  else()
    dyadreg_add_core(core_${set} ${set} *)
    target_link_libraries(_core_${set} PRIVATE bindings)
  endif()
  target_link_libraries(_core_${set} PRIVATE core_${set} sum_bindings dyadreg_options)
  install(TARGETS _core_${set} DESTINATION dyadreg/_native)
endforeach()

python_add_library(_cpu MODULE WITH_SOABI cpp/bind/cpu.cpp)
target_link_libraries(_cpu PRIVATE dyadreg_options)
install(TARGETS _cpu DESTINATION dyadreg/_native)

install(FILES ${eigen_notices} DESTINATION dyadreg/licenses/eigen)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.metadata as m; print(*[f.locate().as_posix() for f in m.files('pybind11') if f.name == 'LICENSE'], sep=';')"
  OUTPUT_VARIABLE pybind11_notices OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
install(FILES ${pybind11_notices} DESTINATION dyadreg/licenses/pybind11)
