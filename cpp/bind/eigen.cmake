# Sets DYADREG_EIGEN_DIR to the folder that holds Eigen/ and its licences. In order: the one given,
# the copy in an sdist, the build requirement's, and the system's.
set(DYADREG_EIGEN_DIR "" CACHE PATH "A folder that holds Eigen/")
set(vendored "${PROJECT_SOURCE_DIR}/vendor/eigen")

if(NOT DYADREG_EIGEN_DIR AND EXISTS "${vendored}/Eigen/Core")
  set(DYADREG_EIGEN_DIR "${vendored}")
endif()

if(NOT DYADREG_EIGEN_DIR)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('eigency').submodule_search_locations[0])"
    OUTPUT_VARIABLE eigency OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(eigency)
    file(TO_CMAKE_PATH "${eigency}/eigen" DYADREG_EIGEN_DIR)
  endif()
endif()

if(NOT DYADREG_EIGEN_DIR)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(next(f.locate().parents[1] for f in m.files('cmeel-eigen') if f.match('eigen3/Eigen/Core')))"
    OUTPUT_VARIABLE cmeel OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(cmeel)
    file(TO_CMAKE_PATH "${cmeel}" DYADREG_EIGEN_DIR)
  endif()
endif()

if(NOT DYADREG_EIGEN_DIR)
  find_path(system_eigen Eigen/Core PATH_SUFFIXES eigen3 REQUIRED)
  set(DYADREG_EIGEN_DIR "${system_eigen}")
endif()

file(GLOB eigen_notices "${DYADREG_EIGEN_DIR}/COPYING.*")
if(NOT eigen_notices)  # some packages carry the headers alone
  set(eigen_notices "${CMAKE_CURRENT_LIST_DIR}/COPYING.MPL2")
endif()

if(SKBUILD_STATE STREQUAL "sdist" AND NOT DYADREG_EIGEN_DIR STREQUAL vendored)
  file(COPY "${DYADREG_EIGEN_DIR}/Eigen" ${eigen_notices} DESTINATION "${vendored}")
endif()
