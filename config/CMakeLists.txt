tenure_layer(config tenure_base)
# Only the headers of toml++; toml.h says why.
target_include_directories(tenure_config SYSTEM PRIVATE
  $<TARGET_PROPERTY:tomlplusplus::tomlplusplus,INTERFACE_INCLUDE_DIRECTORIES>)
