#include "base/rbd_location.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <sstream>

namespace tenure {
namespace {

/// The pieces keep their backslashes.
std::vector<std::string_view> split_unescaped(std::string_view text, char mark) {
  std::vector<std::string_view> pieces;
  size_t begin = 0;
  for (size_t at = 0; at < text.size(); at += text[at] == '\\' ? 2 : 1) {
    if (text[at] != mark) continue;
    pieces.push_back(text.substr(begin, at - begin));
    begin = at + 1;
  }
  pieces.push_back(text.substr(begin));
  return pieces;
}

std::string unescaped(std::string_view text) {
  std::string plain;
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\\' && at + 1 < text.size()) ++at;
    plain += text[at];
  }
  return plain;
}

Status add_rbd_option(RbdLocation& location, std::string_view option) {
  const size_t mark = option.find('=');
  if (mark == 0 || mark == std::string_view::npos || mark + 1 == option.size()) {
    return {EINVAL, fmt::format("'{}' in an rbd: location is not KEY=VALUE; write a colon within a "
                                "value as \\:",
                                option)};
  }
  const std::string key = unescaped(option.substr(0, mark));
  const std::string value = unescaped(option.substr(mark + 1));
  if (key == "key") {
    return {EINVAL,
            "a key in an rbd: location would show in logs and in the status; give keyring=PATH"};
  }
  // The daemon opens what `attach` names, from another folder.
  if ((key == "conf" || key == "keyring" || key == "keyfile") && !value.starts_with('/'))
    return {EINVAL, fmt::format("{}={} in an rbd: location must be an absolute path", key, value)};
  if (key == "id") {
    location.client = "client." + value;
  } else if (key == "conf") {
    location.conf = value;
  } else if (key == "cluster") {
    location.cluster = value;
  } else {
    location.options.emplace_back(key, value);
  }
  return {};
}

}  // namespace

Result<RbdLocation> RbdLocation::parse(std::string_view text) {
  const std::vector<std::string_view> parts = split_unescaped(text, ':');
  const std::string_view spec = parts.size() > 1 ? parts[1] : "";
  const std::vector<std::string_view> halves = split_unescaped(spec, '@');
  const std::vector<std::string_view> path = split_unescaped(halves[0], '/');
  if (!is_rbd_location(text) || halves.size() > 2 || halves.back().empty() || path.size() < 2 ||
      path.size() > 3 || std::ranges::any_of(path, [](auto name) { return name.empty(); })) {
    return Status(EINVAL,
                  fmt::format("'rbd:{}' is not rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT]; for a "
                              "file of that name, start with ./",
                              spec));
  }
  RbdLocation location{.pool = unescaped(path.front()), .image = unescaped(path.back())};
  if (path.size() == 3) location.space = unescaped(path[1]);
  if (halves.size() == 2) location.snapshot = unescaped(halves[1]);
  for (size_t i = 2; i < parts.size(); ++i) {
    if (Status status = add_rbd_option(location, parts[i]); !status.ok()) return status;
  }
  return location;
}

void RbdLocation::complete_from(const std::string& ceph_args) {
  RbdLocation given;
  std::istringstream words(ceph_args);
  for (std::string word; words >> word;) {
    const size_t mark = word.find('=');
    const std::string flag = word.substr(0, mark);
    const auto value = [&] {
      std::string text = mark == std::string::npos ? "" : word.substr(mark + 1);
      if (mark == std::string::npos) words >> text;
      return text;
    };
    if (flag == "--id" || flag == "--user") given.client = "client." + value();
    if (flag == "--name" || flag == "-n") given.client = value();
    if (flag == "--conf" || flag == "-c") given.conf = value();
    if (flag == "--cluster") given.cluster = value();
  }
  if (client.empty()) client = given.client.empty() ? "client.admin" : given.client;
  if (cluster.empty()) cluster = given.cluster.empty() ? "ceph" : given.cluster;
  if (conf.empty()) conf = given.conf;
}

}  // namespace tenure
