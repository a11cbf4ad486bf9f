option(TENURE_FUZZ "Build the libFuzzer targets; needs clang" OFF)

# Every build compiles the targets' own files, so that they cannot rot.
file(GLOB fuzz_sources CONFIGURE_DEPENDS *_fuzz.cpp)
add_library(fuzz_sources OBJECT ${fuzz_sources})
target_link_libraries(fuzz_sources PRIVATE tenure_daemon)
target_compile_options(fuzz_sources PRIVATE -O0)
set_target_properties(fuzz_sources PROPERTIES UNITY_BUILD OFF)

if(NOT TENURE_FUZZ)
  return()
endif()
if(NOT CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
  message(FATAL_ERROR "TENURE_FUZZ needs clang: add -DCMAKE_CXX_COMPILER=clang++-19")
endif()

# tenure_fuzzer(NAME SOURCES GLOB... [LIBRARIES LIBRARY...]) builds NAME_fuzz.cpp with base/ and only
# those sources, under libFuzzer, ASan and UBSan.
function(tenure_fuzzer name)
  cmake_parse_arguments(PARSE_ARGV 1 fuzz "" "" "SOURCES;LIBRARIES")
  list(APPEND fuzz_SOURCES base/*.cpp)
  list(TRANSFORM fuzz_SOURCES PREPEND ${PROJECT_SOURCE_DIR}/)
  file(GLOB sources CONFIGURE_DEPENDS ${fuzz_SOURCES})
  add_executable(${name}_fuzz ${name}_fuzz.cpp ${sources})
  set(sanitizers -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all)
  target_compile_options(${name}_fuzz PRIVATE -O1 -g1 ${sanitizers})
  target_link_options(${name}_fuzz PRIVATE ${sanitizers})
  target_include_directories(${name}_fuzz PRIVATE ${PROJECT_SOURCE_DIR})
  target_link_libraries(${name}_fuzz PRIVATE fmt::fmt spdlog::spdlog PkgConfig::libisal
                                             ${fuzz_LIBRARIES})
endfunction()

tenure_fuzzer(config SOURCES config/*.cpp)
tenure_fuzzer(trace SOURCES replay/trace/*.cpp config/values.cpp LIBRARIES PkgConfig::libarchive)
tenure_fuzzer(nbd SOURCES daemon/front_ends/nbd/handshake.cpp daemon/front_ends/nbd/transmission.cpp)
tenure_fuzzer(flash SOURCES ftl/format/*.cpp io/sim_*.cpp io/loop.cpp io/task.cpp io/device.cpp)
