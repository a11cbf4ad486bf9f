file(GLOB simulator_sources CONFIGURE_DEPENDS simulator/*.cpp)
list(FILTER simulator_sources EXCLUDE REGEX "/main\\.cpp$")
add_library(ftl_simulator STATIC ${simulator_sources})
target_link_libraries(ftl_simulator PUBLIC tenure_ftl)

add_executable(crash_simulator simulator/main.cpp)
target_link_libraries(crash_simulator PRIVATE ftl_simulator)
target_link_options(crash_simulator PRIVATE -Wl,--wrap=mmap,--wrap=munmap)
add_test(NAME crash_simulator COMMAND crash_simulator 10000)

find_package(ZLIB REQUIRED)
tenure_tests(ftl ftl_simulator ZLIB::ZLIB)
target_sources(ftl_tests PRIVATE rig.cpp)
