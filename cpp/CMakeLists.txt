# The core as a C++ library, with its tests. It needs no Python: cmake -S cpp -B build
cmake_minimum_required(VERSION 3.21...4.0)
project(dyadreg_core LANGUAGES CXX)

option(DYADREG_OPENMP "Use OpenMP where the compiler has it" ON)
option(DYADREG_WERROR "Treat compiler warnings as errors" OFF)
option(DYADREG_TESTS "Build the core's tests, under sanitizers" ${PROJECT_IS_TOP_LEVEL})
set(DYADREG_EIGEN_DIR "" CACHE PATH "A folder that holds Eigen/; by default, the system's")
if(NOT DYADREG_EIGEN_DIR)
  find_path(system_eigen Eigen/Core PATH_SUFFIXES eigen3 REQUIRED)
  set(DYADREG_EIGEN_DIR "${system_eigen}")
endif()
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

add_library(dyadreg_headers INTERFACE)
target_compile_features(dyadreg_headers INTERFACE cxx_std_17)
target_include_directories(dyadreg_headers INTERFACE .)
target_include_directories(dyadreg_headers SYSTEM INTERFACE "${DYADREG_EIGEN_DIR}")
target_compile_definitions(dyadreg_headers INTERFACE EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
find_package(Threads REQUIRED)
target_link_libraries(dyadreg_headers INTERFACE Threads::Threads)
if(DYADREG_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(dyadreg_headers INTERFACE OpenMP::OpenMP_CXX)
  endif()
endif()

add_library(dyadreg_options INTERFACE)
if(MSVC)
  target_compile_options(dyadreg_options INTERFACE /utf-8 /bigobj /W3
                                                   $<$<BOOL:${DYADREG_WERROR}>:/WX>)
else()
  target_compile_options(dyadreg_options INTERFACE -Wall -Wextra -Wshadow -ffp-contract=fast
                         -fno-math-errno $<$<BOOL:${DYADREG_WERROR}>:-Werror>)
endif()

# Adds a static library for one instruction set (baseline, avx2 or avx512), of the folders given.
function(dyadreg_add_core target instruction_set)
  if(MSVC)
    set(avx2 /arch:AVX2)
    set(avx512 /arch:AVX512)
  else()
    set(avx2 -mavx2 -mfma)
    set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
    if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # GCC 12 warns about its own AVX-512 headers.
      list(APPEND avx512 -Wno-maybe-uninitialized -Wno-uninitialized)
    endif()
  endif()
  list(TRANSFORM ARGN REPLACE ".+" "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/core/\\0/*.cpp"
       OUTPUT_VARIABLE patterns)
  file(GLOB sources CONFIGURE_DEPENDS ${patterns})
  # The system's headers would bring their macros to every other file.
  set_source_files_properties("${CMAKE_CURRENT_FUNCTION_LIST_DIR}/core/base/space.cpp"
                              PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
  add_library(${target} STATIC EXCLUDE_FROM_ALL ${sources})
  target_link_libraries(${target} PUBLIC dyadreg_headers PRIVATE dyadreg_options)
  target_compile_options(${target} PRIVATE ${${instruction_set}})
  # Eigen is parsed once a batch, not once a file, which halves the time to build.
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0
                                             POSITION_INDEPENDENT_CODE ON)
endfunction()

dyadreg_add_core(dyadreg_core baseline *)
add_library(dyadreg::core ALIAS dyadreg_core)
if(PROJECT_IS_TOP_LEVEL)
  set_target_properties(dyadreg_core PROPERTIES EXCLUDE_FROM_ALL OFF)
endif()

if(DYADREG_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
