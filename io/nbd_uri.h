#pragma once

#include <map>
#include <string>
#include <string_view>

#include "base/result.h"

namespace tenure {

/// The parts of an NBD URI that Tenure looks at itself. libnbd judges the rest.
struct NbdUri {
  explicit NbdUri(std::string_view text);

  /// Refuses TLS parameters with which libnbd would silently go unencrypted, or take any server.
  [[nodiscard]] Status check_tls() const;
  /// Whether it gives a key or an authority by which to know the server.
  [[nodiscard]] bool has_credentials() const;

  bool uses_tls;
  std::string export_name;
  std::map<std::string, std::string> parameters;
};

}  // namespace tenure
