tenure_layer(replay tenure_ftl tenure_config nlohmann_json::nlohmann_json PkgConfig::libarchive)
