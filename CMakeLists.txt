cmake_minimum_required(VERSION 3.25)
project(tenure VERSION 0.1.0 LANGUAGES C CXX)

option(TENURE_TESTS "Build the tests and benchmarks" ON)
option(TENURE_WERROR "Treat warnings as errors" OFF)
set(TENURE_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined or thread")

include(cmake/toolchain.cmake)
include(cmake/dependencies.cmake)
include(cmake/layers.cmake)

# Each layer may include only those added before it.
foreach(layer base config io policies ftl replay daemon)
  add_subdirectory(${layer})
endforeach()
add_subdirectory(plugins)
add_subdirectory(packaging)

if(TENURE_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
