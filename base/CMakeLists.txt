tenure_layer(base fmt::fmt spdlog::spdlog PkgConfig::libisal)
