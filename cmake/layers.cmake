# tenure_layer(NAME LIBRARY...) builds every source below the current folder, except main.cpp, as
# the static library tenure_NAME.
function(tenure_layer name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(tenure_${name} STATIC ${sources})
  target_include_directories(tenure_${name} PUBLIC ${PROJECT_SOURCE_DIR})
  target_link_libraries(tenure_${name} PUBLIC ${ARGN})
endfunction()

# tenure_tests(NAME LIBRARY...) builds the current folder's *_test.cpp as the program NAME_tests.
function(tenure_tests name)
  file(GLOB sources CONFIGURE_DEPENDS *_test.cpp)
  add_executable(${name}_tests ${sources})
  target_link_libraries(${name}_tests PRIVATE ${ARGN} GTest::gmock_main rapidcheck)
  target_compile_options(${name}_tests PRIVATE -O0)
  target_compile_definitions(${name}_tests PRIVATE TENURE_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
  add_test(NAME ${name} COMMAND ${name}_tests)
endfunction()

# tenure_python_test(NAME FILE) runs a unittest file with Debian's own Python, which has the nbd
# module. $TENURE is the program.
function(tenure_python_test name file)
  add_test(NAME ${name} COMMAND /usr/bin/python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/${file})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT TENURE=$<TARGET_FILE:tenure>)
endfunction()
