tenure_layer(config tenure_base tomlplusplus::tomlplusplus)
