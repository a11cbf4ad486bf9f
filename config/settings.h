#pragma once

#include <array>
#include <cstdint>
#include <filesystem>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/budget_spec.h"
#include "base/disk_cost.h"
#include "base/log.h"
#include "base/mode.h"
#include "base/units.h"
#include "base/volume_options.h"

namespace tenure {

/// A Unix socket if it has a path, and otherwise a TCP address.
struct SocketAddress {
  std::string path;
  std::string host;
  uint16_t port = 0;  ///< 0 lets the kernel choose.

  [[nodiscard]] bool is_unix() const { return !path.empty(); }
  bool operator==(const SocketAddress&) const = default;
};

/// "unix:PATH", "HOST:PORT" or "[IPV6]:PORT". Throws UsageError.
SocketAddress parse_socket_address(std::string_view text);
std::string to_string(const SocketAddress& address);

struct BackingSetting {
  std::string name;      ///< Of the volume: unique, and safe as a file name.
  std::string location;  ///< A path or an NBD URI.

  bool operator==(const BackingSetting&) const = default;
};

enum class TlsMode : uint8_t { kOff, kOn, kRequire };
inline constexpr std::array<std::string_view, 3> kTlsModeNames = {"off", "on", "require"};

/// How the NBD server encrypts, and whom it admits.
struct TlsSettings {
  std::optional<TlsMode> given_mode;
  std::string certificates;  ///< A folder.
  std::string psk;           ///< A file.
  bool verify_peer = false;

  /// Credentials alone never leave plain text open.
  [[nodiscard]] TlsMode mode() const {
    return given_mode.value_or(certificates.empty() && psk.empty() ? TlsMode::kOff
                                                                   : TlsMode::kRequire);
  }
  /// Whether every client must prove who it is.
  [[nodiscard]] bool authenticates() const {
    return mode() == TlsMode::kRequire && (verify_peer || !psk.empty());
  }
  /// Throws UsageError if the settings do not go together.
  void check() const;
  bool operator==(const TlsSettings&) const = default;
};

/// What `tenure serve` is told. Where a value is absent or empty, its user has the default.
struct Settings {
  std::vector<std::string> caches;
  std::optional<uint32_t> threads;
  std::vector<BackingSetting> backings;
  std::map<std::string, VolumeOptions> volumes;  ///< By name, for those that have any.
  std::optional<Duration> ssd_wait;
  std::string state_dir;
  std::vector<std::string> replace;
  std::vector<std::string> by_address;
  /// By volume. Nothing for the disk's own.
  std::map<std::string, std::optional<Bytes>> sector_sizes;
  std::optional<Duration> verify_time;
  bool trust_disks = false;
  std::optional<Duration> reconnect_wait;
  std::optional<Duration> disk_timeout;  ///< 0 for none.

  std::vector<SocketAddress> nbd;
  TlsSettings tls;
  bool ublk = false;
  std::optional<SocketAddress> metrics;
  std::string control;
  bool allow_remote = false;
  LogLevel log_level = LogLevel::kInfo;

  Mode mode = Mode::kWriteThrough;
  std::string policy;
  std::map<std::string, std::string> policy_parameters;
  BudgetSpec budget;
  std::optional<Bytes> endurance;
  Bytes dram;
  std::optional<DiskCost> disk_cost;  ///< Nothing to learn it.
  bool read_around = true;
  std::string preload;
  std::string preload_node;
  std::optional<bool> trim;
  std::optional<double> max_dirty_share;
  std::optional<Duration> max_dirty_age;
  std::optional<Bytes> sequential_cutoff;

  [[nodiscard]] VolumeOptions options_of(const std::string& volume) const {
    return volumes.contains(volume) ? volumes.at(volume) : VolumeOptions();
  }
  bool operator==(const Settings&) const = default;
};

/// One value of a setting, as text.
struct GivenValue {
  std::string text;
  std::filesystem::path folder;  ///< Where a relative path starts. Empty for the working folder.
};

/// One setting: the flag --KEY, and the key KEY of the configuration file.
struct SettingSpec {
  std::string_view key;
  std::string_view value;  ///< What --help calls the value. Empty for a switch.
  std::string_view help;
  /// Takes one value. Throws UsageError.
  void (*apply)(Settings&, const GivenValue&) = nullptr;
  /// Only for a setting that takes several values: prepares for flags to override the file's.
  void (*override_list)(Settings&) = nullptr;

  [[nodiscard]] bool repeatable() const { return override_list != nullptr; }
};

std::span<const SettingSpec> setting_specs();

/// Applies one value of the setting with this key. Throws UsageError.
void apply_setting(Settings& settings, std::string_view key, const std::string& text);

/// Applies every value of one flag over what a file has set. Throws UsageError.
void apply_flag(Settings& settings, const SettingSpec& spec, std::span<const std::string> values);

}  // namespace tenure
