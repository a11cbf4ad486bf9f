#include "io/nbd_uri.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>

namespace tenure {
namespace {

constexpr std::array<std::string_view, 6> kTlsParameters = {"tls-certificates", "tls-psk-file",
                                                            "tls-hostname",     "tls-priority",
                                                            "tls-username",     "tls-verify-peer"};

std::string percent_decoded(std::string_view text) {
  std::string plain;
  for (size_t at = 0; at < text.size(); ++at) {
    uint8_t byte = 0;
    const char* const digits = text.data() + at + 1;
    const bool escaped = text[at] == '%' && at + 2 < text.size() &&
                         std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2;
    plain += escaped ? static_cast<char>(byte) : text[at];
    if (escaped) at += 2;
  }
  return plain;
}

/// Takes what comes before the first of `marks` off the text, and that mark too.
std::string_view take_until(std::string_view& text, std::string_view marks) {
  const std::string_view taken = text.substr(0, text.find_first_of(marks));
  text.remove_prefix(std::min(taken.size() + 1, text.size()));
  return taken;
}

}  // namespace

NbdUri::NbdUri(std::string_view text) : uses_tls(text.starts_with("nbds")) {
  std::string_view query = take_until(text, "#");
  std::string_view path = take_until(query, "?");
  for (int slash = 0; slash < 3; ++slash) take_until(path, "/");
  export_name = percent_decoded(path);
  while (!query.empty()) {
    std::string_view value = take_until(query, "&;");
    const std::string name = percent_decoded(take_until(value, "="));
    parameters[name] = percent_decoded(value);
  }
}

bool NbdUri::has_credentials() const {
  return parameters.contains("tls-certificates") || parameters.contains("tls-psk-file");
}

Status NbdUri::check_tls() const {
  for (const auto& [name, value] : parameters) {
    if (!name.starts_with("tls")) continue;
    if (std::ranges::count(kTlsParameters, name) == 0) {
      return {
          EINVAL,
          fmt::format(
              "'{}' is no parameter of an NBD URI; give tls-certificates=DIR or tls-psk-file=FILE",
              name)};
    }
    if (!uses_tls)
      return {EINVAL, "it would be plain text despite " + name + "; begin the URI with nbds"};
    const std::string authority = value + "/ca-cert.pem";
    if (name != "tls-certificates" || access(authority.c_str(), R_OK) == 0) continue;
    const Status missing = Status::from_errno(errno, "cannot read " + authority);
    return {EINVAL, missing.message() + "; put the certificate of the server's authority there"};
  }
  return {};
}

}  // namespace tenure
