tenure_layer(daemon tenure_replay CLI11::CLI11 prometheus-cpp::core PkgConfig::libsystemd)
