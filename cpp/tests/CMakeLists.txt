set(DYADREG_TEST_LANES 8 CACHE STRING "Doubles in a register: 2, 4 or 8, whatever this CPU has")

add_library(sanitized INTERFACE)
option(DYADREG_SANITIZE "Test under the address and undefined-behaviour sanitizers" ON)
if(DYADREG_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
endif()
target_compile_options(sanitized INTERFACE ${sanitizers} -O1 -g1 -UNDEBUG -Wno-psabi)
target_link_options(sanitized INTERFACE ${sanitizers})
target_compile_definitions(sanitized INTERFACE DYADREG_LANES=${DYADREG_TEST_LANES})
target_link_libraries(sanitized INTERFACE dyadreg_options)

dyadreg_add_core(tested_core baseline *)
target_link_libraries(tested_core PRIVATE sanitized)
add_executable(core_tests main.cpp test_support.cpp test_sums.cpp test_factors.cpp test_models.cpp
                          test_corrections.cpp test_parts.cpp)
target_link_libraries(core_tests PRIVATE tested_core sanitized)
set_target_properties(core_tests PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

foreach(suite support sums factors models corrections parts)
  foreach(threads 1 3)
    add_test(NAME ${suite}_on_${threads} COMMAND core_tests ${suite} ${threads})
  endforeach()
endforeach()
