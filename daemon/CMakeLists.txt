tenure_layer(daemon tenure_replay CLI11::CLI11 prometheus-cpp::core PkgConfig::libsystemd
             PkgConfig::gnutls)
target_compile_definitions(tenure_daemon PRIVATE TENURE_VERSION="${PROJECT_VERSION}")

add_executable(tenure main.cpp)
target_link_libraries(tenure PRIVATE tenure_daemon)
set_target_properties(tenure PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
