#include "config/settings.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <functional>

#include "base/block_key.h"
#include "base/rbd_location.h"
#include "base/result.h"
#include "config/live_settings.h"
#include "config/values.h"

namespace tenure {
namespace {

constexpr size_t kLongestVolumeName = 64;
constexpr std::array<std::string_view, 4> kLogLevelNames = {"debug", "info", "warning", "error"};

bool is_uri(std::string_view text) { return text.find("://") != std::string_view::npos; }

std::string path_from(const GivenValue& value) {
  if (value.text.empty()) throw UsageError("the path is empty");
  return is_uri(value.text) || is_rbd_location(value.text) ? value.text
                                                           : (value.folder / value.text).string();
}

SocketAddress address_from(const GivenValue& value) {
  SocketAddress address = parse_socket_address(value.text);
  if (address.is_unix()) address.path = path_from({address.path, value.folder});
  return address;
}

bool fits_volume_name(char letter) {
  return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') ||
         (letter >= '0' && letter <= '9') || letter == '-' || letter == '_' || letter == '.';
}

bool is_volume_name(std::string_view name) {
  return !name.empty() && name.size() <= kLongestVolumeName && name[0] != '.' && name[0] != '-' &&
         std::ranges::all_of(name, fits_volume_name);
}

bool has_volume(const Settings& settings, const std::string& name) {
  return std::ranges::count(settings.backings, name, &BackingSetting::name) > 0;
}

RbdLocation rbd_location_from(const std::string& text) {
  Result<RbdLocation> location = RbdLocation::parse(text);
  if (!location.ok()) throw UsageError(location.status().message());
  return *location;
}

/// The last part of the path, a URI's export name, or an image's name.
std::string default_volume_name(const Settings& settings, std::string location) {
  if (is_rbd_location(location)) {
    location = rbd_location_from(location).image;
  } else if (is_uri(location)) {
    location = location.substr(0, location.find('?')).substr(location.find("://") + 1);
    location.erase(0, location.find('/', 2));
  }
  std::string stem = location.substr(location.rfind('/') + 1, kLongestVolumeName - 3);
  std::ranges::replace_if(stem, std::not_fn(fits_volume_name), '_');
  if (!is_volume_name(stem)) stem = "disk";
  std::string name = stem;
  for (int copy = 2; has_volume(settings, name); ++copy) name = fmt::format("{}-{}", stem, copy);
  return name;
}

void add_backing(Settings& settings, const GivenValue& value) {
  if (settings.backings.size() == kMaxVolumes) {
    throw UsageError(fmt::format("one cache takes at most {} backing disks", kMaxVolumes));
  }
  const size_t mark = value.text.find_first_of("=/:");
  if (mark == std::string::npos || value.text[mark] != '=') {
    const std::string location = path_from(value);
    settings.backings.push_back({default_volume_name(settings, location), location});
    return;
  }
  const std::string name = value.text.substr(0, mark);
  if (!is_volume_name(name)) {
    throw UsageError(fmt::format(
        "'{}' cannot name a volume; use up to {} letters, digits, '_', '-' and '.', and start with "
        "neither of the last two",
        name, kLongestVolumeName));
  }
  if (has_volume(settings, name)) {
    throw UsageError(fmt::format("two volumes are named '{}'; give each its own name", name));
  }
  const std::string location = path_from({value.text.substr(mark + 1), value.folder});
  if (is_rbd_location(location)) rbd_location_from(location);
  settings.backings.push_back({name, location});
}

void add_policy_parameter(Settings& settings, const GivenValue& value) {
  const size_t mark = value.text.find('=');
  if (mark == 0 || mark == std::string::npos) {
    throw UsageError(fmt::format("'{}' is not KEY=VALUE, as in dare.delta=0.4", value.text));
  }
  settings.policy_parameters[value.text.substr(0, mark)] = value.text.substr(mark + 1);
}

void add_sector_size(Settings& settings, const GivenValue& value) {
  const size_t mark = value.text.find('=');
  const std::string name = value.text.substr(0, mark);
  if (mark == std::string::npos || !is_volume_name(name))
    throw UsageError(fmt::format("'{}' is not NAME=SIZE, as in data=4096", value.text));
  const std::string text = normalized(value.text.substr(mark + 1));
  std::optional<Bytes> size;
  if (text != "disk") size = parse_size(text);
  if (size && size != 512_B && size != 4_KiB)
    throw UsageError("a sector size is 512, 4096 or disk");
  settings.sector_sizes[name] = size;
}

void add_volume_setting(Settings& settings, const GivenValue& value) {
  const size_t mark = value.text.find('=');
  const std::string key = value.text.substr(0, mark);
  if (mark == std::string::npos || !is_volume_name(volume_of_key(key))) {
    throw UsageError(
        fmt::format("'{}' is not NAME.KEY=VALUE, as in data.mode=write-back", value.text));
  }
  set_live_value(settings, key, value.text.substr(mark + 1));
}

template <typename T>
T above_zero(T value) {
  if (value <= T{}) throw UsageError("it must be more than 0");
  return value;
}

using Given = const GivenValue&;

constexpr auto kSettingSpecs =
    std::to_array<SettingSpec>(
        {
            {"cache", "PATH",
             "The SSD, partition or file that 'tenure format' prepared; repeat it for each",
             [](Settings& s, Given v) { s.caches.push_back(path_from(v)); },
             [](Settings& s) { s.caches.clear(); }},
            {"threads", "N", "Threads for I/O, up to 64 (default: one a shard, up to the cores)",
             [](Settings& s, Given v) {
               s.threads = static_cast<uint32_t>(parse_count_up_to(v.text, 64));
             }},
            {"backing", "[NAME=]PATH|URI",
             "A disk, NBD URI or rbd:POOL/IMAGE to cache, served as NAME; may be repeated",
             add_backing, [](Settings& s) { s.backings.clear(); }},
            {"volume", "NAME.KEY=VALUE",
             "A volume's own mode, read-only, min-share or max-share; may be repeated",
             add_volume_setting, [](Settings& /*they override one by one*/) {}},
            {"ssd-wait", "DURATION",
             "How long a start waits for a missing SSD, then goes on uncached (default: 10s)",
             [](Settings& s, Given v) { s.ssd_wait = parse_duration(v.text); }},
            {"state-dir", "DIR",
             "Where to record which cache each disk has (root: /var/lib/tenure)",
             [](Settings& s, Given v) { s.state_dir = path_from(v); }},
            {"replace", "NAME",
             "The disk given as NAME is a copy of that volume's, or has a new address",
             [](Settings& s, Given v) { s.replace.push_back(v.text); },
             [](Settings& s) { s.replace.clear(); }},
            {"by-address", "NAME",
             "Know this volume's disk by where it is attached, as another has its serial number",
             [](Settings& s, Given v) { s.by_address.push_back(v.text); },
             [](Settings& s) { s.by_address.clear(); }},
            {"sector-size", "NAME=512|4096|disk",
             "Change the sector size that a volume shows its clients", add_sector_size,
             [](Settings& s) { s.sector_sizes.clear(); }},
            {"verify-time", "DURATION",
             "How long a start may compare cached blocks with disks (default: 15s)",
             [](Settings& s, Given v) { s.verify_time = parse_duration(v.text); }},
            {"trust-disks", "",
             "Keep cached blocks that a start can neither compare nor show to be current",
             [](Settings& s, Given v) { s.trust_disks = parse_boolean(v.text); }},
            {"nbd", "unix:PATH|HOST:PORT", "Serve the volumes over NBD here; may be repeated",
             [](Settings& s, Given v) { s.nbd.push_back(address_from(v)); },
             [](Settings& s) { s.nbd.clear(); }},
            {"tls", "off|on|require",
             "TLS for NBD clients; 'on' allows plain text too (default: require, given "
             "credentials)",
             [](Settings& s, Given v) {
               s.tls.given_mode =
                   static_cast<TlsMode>(parse_choice(v.text, kTlsModeNames, "TLS mode"));
             }},
            {"tls-certificates", "DIR",
             "Has server-cert.pem, server-key.pem, ca-cert.pem and perhaps ca-crl.pem",
             [](Settings& s, Given v) { s.tls.certificates = path_from(v); }},
            {"tls-verify-peer", "",
             "Admit only clients with a certificate that ca-cert.pem has signed",
             [](Settings& s, Given v) { s.tls.verify_peer = parse_boolean(v.text); }},
            {"tls-psk", "FILE", "Admit only clients with one of these keys, in lines of USER:HEX",
             [](Settings& s, Given v) { s.tls.psk = path_from(v); }},
            {"ublk", "", "Serve each volume as the block device /dev/tenure/NAME",
             [](Settings& s, Given v) { s.ublk = parse_boolean(v.text); }},
            {"metrics", "HOST:PORT", "Serve Prometheus metrics at /metrics here",
             [](Settings& s, Given v) { s.metrics = address_from(v); }},
            {"control", "PATH", "The Unix socket for commands to the running daemon",
             [](Settings& s, Given v) {
               s.control =
                   path_from({v.text.substr(v.text.starts_with("unix:") ? 5 : 0), v.folder});
             }},
            {"allow-remote", "",
             "Allow listening beyond loopback where nothing authenticates clients",
             [](Settings& s, Given v) { s.allow_remote = parse_boolean(v.text); }},
            {"mode", "MODE", "write-through (default), write-back, write-around or pass-through",
             [](Settings& s, Given v) { s.mode = parse_mode(v.text); }},
            {"policy", "NAME", "What decides which blocks the cache holds (default: tenure)",
             [](Settings& s, Given v) { s.policy = normalized(v.text); }},
            {"policy-param", "KEY=VALUE", "A parameter of a policy; may be repeated",
             add_policy_parameter, [](Settings& /*parameters override one by one*/) {}},
            {"write-budget", "BUDGET",
             "Limit flash writes: 1.5dwpd, 20MiB/s, 600TB/5y or 30% of traffic",
             [](Settings& s, Given v) { s.budget = parse_budget(v.text); }},
            {"endurance", "SIZE", "The SSD's rated writes, such as 600TB, for its projected life",
             [](Settings& s, Given v) { s.endurance = above_zero(parse_size(v.text)); }},
            {"dram", "SIZE", "A tier in memory in front of the SSD (default: 0)",
             [](Settings& s, Given v) { s.dram = parse_size(v.text); }},
            {"disk-cost", "auto|LATENCY,RATE",
             "What a request costs a disk, such as 8ms,150MB/s (default: auto)",
             [](Settings& s, Given v) { s.disk_cost = parse_disk_cost(v.text); }},
            {"read-around", "true|false",
             "Read a miss's neighbours where that pays (default: true)",
             [](Settings& s, Given v) { s.read_around = parse_boolean(v.text); }},
            {"preload", "PLAN", "Load a file from 'tenure plan' in the background",
             [](Settings& s, Given v) { s.preload = path_from(v); }},
            {"preload-node", "NAME", "Which node of the plan this is, if it has several",
             [](Settings& s, Given v) { s.preload_node = v.text; }},
            {"trim", "true|false", "TRIM reclaimed containers (default: true)",
             [](Settings& s, Given v) { s.trim = parse_boolean(v.text); }},
            {"max-dirty-share", "SHARE", "Writers wait beyond this dirty share (default: 60%)",
             [](Settings& s, Given v) { s.max_dirty_share = above_zero(parse_share(v.text)); }},
            {"max-dirty-age", "DURATION", "Writers wait while dirty data is older (default: 5min)",
             [](Settings& s, Given v) { s.max_dirty_age = above_zero(parse_duration(v.text)); }},
            {"sequential-cutoff",
             "SIZE", "Longer runs of writes skip write-back; 0: never (default: 4MiB)",
             [](Settings& s, Given v) { s.sequential_cutoff = parse_size(v.text); }},
            {"reconnect-wait", "DURATION",
             "How long requests wait for a lost NBD disk (default: 30s)",
             [](Settings& s, Given v) { s.reconnect_wait = parse_duration(v.text); }},
            {"disk-timeout", "DURATION",
             "Fail a request to a silent disk after this; 0: never (default: 60s)",
             [](Settings& s, Given v) { s.disk_timeout = parse_duration(v.text); }},
            {"log-level", "LEVEL", "debug, info (default), warning or error",
             [](Settings& s, Given v) {
               s.log_level =
                   static_cast<LogLevel>(parse_choice(v.text, kLogLevelNames, "log level"));
             }},
        });

}  // namespace

void TlsSettings::check() const {
  if (given_mode == TlsMode::kOff) return;
  if (!certificates.empty() && !psk.empty())
    throw UsageError("--tls-certificates and --tls-psk exclude each other; give one");
  if (verify_peer && certificates.empty()) {
    throw UsageError(
        "--tls-verify-peer checks clients' certificates, so it needs --tls-certificates DIR; "
        "with --tls-psk, leave it out");
  }
  if (given_mode && certificates.empty() && psk.empty())
    throw UsageError("--tls needs credentials; add --tls-certificates DIR or --tls-psk FILE");
}

SocketAddress parse_socket_address(std::string_view text) {
  constexpr std::string_view kUnix = "unix:";
  if (text.starts_with(kUnix) && text.size() > kUnix.size()) {
    return {.path = std::string(text.substr(kUnix.size()))};
  }
  const size_t colon = text.rfind(':');
  std::string_view host = text.substr(0, colon);
  const std::string_view port = colon == std::string_view::npos ? "" : text.substr(colon + 1);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  const bool numeric = !port.empty() && port.size() <= 5 &&
                       port.find_first_not_of("0123456789") == std::string_view::npos;
  if (host.empty() || host.find('/') != std::string_view::npos || !numeric ||
      parse_count(port) > UINT16_MAX) {
    throw UsageError(fmt::format(
        "'{}' is not an address; write it like unix:/run/tenure.sock, 127.0.0.1:10809 or "
        "[::1]:10809, with a port up to 65535",
        text));
  }
  return {.host = std::string(host), .port = static_cast<uint16_t>(parse_count(port))};
}

std::string to_string(const SocketAddress& address) {
  if (address.is_unix()) return "unix:" + address.path;
  const bool ipv6 = address.host.find(':') != std::string::npos;
  return fmt::format("{}:{}", ipv6 ? "[" + address.host + "]" : address.host, address.port);
}

std::span<const SettingSpec> setting_specs() { return kSettingSpecs; }

void apply_setting(Settings& settings, std::string_view key, const std::string& text) {
  const auto* const spec = std::ranges::find(kSettingSpecs, key, &SettingSpec::key);
  TENURE_CHECK(spec != kSettingSpecs.end());
  spec->apply(settings, {text, {}});
}

void apply_flag(Settings& settings, const SettingSpec& spec, std::span<const std::string> values) {
  if (!values.empty() && spec.repeatable()) spec.override_list(settings);
  try {
    for (const std::string& text : values) spec.apply(settings, {text, {}});
  } catch (const UsageError& error) {
    throw UsageError(fmt::format("--{}: {}", spec.key, error.what()));
  }
}

}  // namespace tenure
