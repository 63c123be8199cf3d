set(DYADREG_TEST_LANES 8 CACHE STRING "Doubles in a register: 2, 4 or 8, whatever this CPU has")

add_library(sanitized INTERFACE)
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
target_compile_options(sanitized INTERFACE ${sanitizers} -O1 -g1 -Wno-psabi)
target_link_options(sanitized INTERFACE ${sanitizers})
target_compile_definitions(sanitized INTERFACE DYADREG_LANES=${DYADREG_TEST_LANES})
target_link_libraries(sanitized INTERFACE common)

add_library(tested_core OBJECT ${core_sources})
target_link_libraries(tested_core PRIVATE sanitized)
add_executable(core_tests main.cpp test_support.cpp test_sums.cpp test_factors.cpp test_models.cpp)
target_link_libraries(core_tests PRIVATE tested_core sanitized)
set_target_properties(tested_core core_tests PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

enable_testing()
foreach(suite support sums factors models)
  foreach(threads 1 3)
    add_test(NAME ${suite}_on_${threads} COMMAND core_tests ${suite} ${threads})
  endforeach()
endforeach()

# The top level does not enable testing, so ctest has to be led here from the build folder.
file(WRITE "${CMAKE_BINARY_DIR}/CTestTestfile.cmake" "subdirs(\"${CMAKE_CURRENT_BINARY_DIR}\")\n")
