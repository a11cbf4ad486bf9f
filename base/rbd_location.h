#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/result.h"

namespace tenure {

inline bool is_rbd_location(std::string_view location) { return location.starts_with("rbd:"); }

/// A Ceph image as QEMU spells it: rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT][:KEY=VALUE]...
/// A backslash takes the meaning from the character after it.
struct RbdLocation {
  static Result<RbdLocation> parse(std::string_view text);

  /// Takes what the location leaves open of the client, the cluster and the configuration file
  /// from a value of CEPH_ARGS. librados reads the rest of that itself.
  void complete_from(const std::string& ceph_args);

  std::string pool;
  std::string space;  ///< The namespace.
  std::string image;
  std::string snapshot;
  std::string client;  ///< As in "client.admin".
  std::string cluster;
  std::string conf;
  std::vector<std::pair<std::string, std::string>> options;  ///< Any others of Ceph's.
};

}  // namespace tenure
