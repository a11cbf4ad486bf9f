#include "io/nvme_health.h"

#include <endian.h>
#include <fcntl.h>
#include <libnvme.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <limits>

#include "base/log.h"
#include "io/sysfs.h"

namespace tenure {
namespace {

constexpr uint64_t kSmartDataUnit = 512'000;
constexpr uint64_t kEnduranceDataUnit = 1'000'000'000;
constexpr int kZeroCelsiusInKelvin = 273;

constexpr uint8_t kOcpLogId = 0xC0;
/// Vendors use log C0h for other things too; this GUID ends the OCP page.
constexpr std::array<uint8_t, 16> kOcpGuid = {0xc5, 0xaf, 0x10, 0x28, 0xea, 0xbf, 0xf2, 0xa4,
                                              0x9c, 0x4f, 0x6f, 0x7c, 0xc9, 0x14, 0xd5, 0xaf};

template <typename Page, size_t Size>
Page nvme_page(std::span<const std::byte, Size> bytes) {
  static_assert(sizeof(Page) == Size);
  Page page;
  std::memcpy(&page, bytes.data(), Size);
  return page;
}

/// A little-endian 128-bit count times its unit, saturating at the largest 64-bit value.
uint64_t nvme_counter(const void* field, uint64_t unit = 1) {
  std::array<uint64_t, 2> halves{};
  std::memcpy(halves.data(), field, sizeof halves);
  uint64_t product = 0;
  const bool overflow = __builtin_mul_overflow(le64toh(halves[0]), unit, &product);
  return overflow || halves[1] != 0 ? std::numeric_limits<uint64_t>::max() : product;
}

/// Identify strings are padded with spaces, and end up in JSON and in metric labels.
std::string nvme_text(std::span<const char> field) {
  std::string text(field.begin(), std::ranges::find(field, '\0'));
  std::ranges::replace_if(text, [](char c) { return c < ' ' || c > '~'; }, '?');
  text.erase(text.find_last_not_of(' ') + 1);
  text.erase(0, text.find_first_not_of(' '));
  return text;
}

std::optional<double> media_per_host_byte(Bytes media, Bytes host) {
  if (media.count == 0 || host.count == 0) return std::nullopt;
  return static_cast<double>(media.count) / static_cast<double>(host.count);
}

/// Other drivers may give NVMe's ioctl numbers another meaning, so ask sysfs first.
bool is_nvme_block_device(const std::string& path) {
  struct stat node{};
  if (::stat(path.c_str(), &node) != 0 || !S_ISBLK(node.st_mode)) return false;
  return SysfsDevice(node.st_rdev).name().starts_with("nvme");
}

bool fetch_ocp_log(int fd, std::span<std::byte, kNvmeLogSize> log) {
  return nvme_get_log_simple(fd, static_cast<nvme_cmd_get_log_lid>(kOcpLogId), kNvmeLogSize,
                             log.data()) == 0;
}

}  // namespace

NvmeIdentity parse_nvme_identity(NvmeIdentifyPage controller, NvmeIdentifyPage name_space) {
  const auto ctrl = nvme_page<nvme_id_ctrl>(controller);
  const auto ns = nvme_page<nvme_id_ns>(name_space);
  NvmeIdentity identity{
      .model = nvme_text(ctrl.mn), .serial = nvme_text(ctrl.sn), .firmware = nvme_text(ctrl.fr)};

  const unsigned format = (ns.flbas & 0x0FU) | ((ns.flbas & 0x60U) >> 1U);
  const unsigned shift = ns.lbaf[format].ds;
  if ((ns.nsfeat & NVME_NS_FEAT_IO_OPT) != 0 && shift >= 9 && shift <= 16) {
    const Bytes logical_block{uint64_t{1} << shift};
    identity.write_granularity = logical_block * (le16toh(ns.npwg) + 1U);
    identity.optimal_write_size = logical_block * (le16toh(ns.nows) + 1U);
  }
  return identity;
}

NvmeHealth parse_smart_log(NvmeLog log) {
  const auto smart = nvme_page<nvme_smart_log>(log);
  NvmeHealth health{.critical_warning = smart.critical_warning,
                    .percentage_used = smart.percent_used,
                    .available_spare_percent = smart.avail_spare,
                    .spare_threshold_percent = smart.spare_thresh,
                    .host_bytes_read{nvme_counter(smart.data_units_read, kSmartDataUnit)},
                    .host_bytes_written{nvme_counter(smart.data_units_written, kSmartDataUnit)},
                    .media_errors = nvme_counter(smart.media_errors),
                    .power_on_hours = nvme_counter(smart.power_on_hours),
                    .unsafe_shutdowns = nvme_counter(smart.unsafe_shutdowns)};
  const int kelvin = smart.temperature[0] + (smart.temperature[1] * 256);
  if (kelvin != 0) health.temperature_celsius = kelvin - kZeroCelsiusInKelvin;
  return health;
}

bool add_endurance_group_log(NvmeLog log, NvmeHealth& health) {
  const auto group = nvme_page<nvme_endurance_group_log>(log);
  const Bytes media{nvme_counter(group.media_units_written, kEnduranceDataUnit)};
  if (media.count == 0) return false;  // Zero means "not reported".
  health.media_bytes_written = media;
  // The group may be only a part of the drive, so compare with its own host writes.
  health.write_amplification =
      media_per_host_byte(media, {nvme_counter(group.data_units_written, kEnduranceDataUnit)});
  return true;
}

bool add_ocp_log(NvmeLog log, NvmeHealth& health) {
  if (!std::ranges::equal(log.last<kOcpGuid.size()>(), std::as_bytes(std::span(kOcpGuid)))) {
    return false;
  }
  const Bytes media{nvme_counter(log.data())};
  if (media.count == 0) return false;
  health.media_bytes_written = media;
  health.write_amplification = media_per_host_byte(media, health.host_bytes_written);
  return true;
}

std::optional<double> write_amplification_between(const NvmeHealth& before,
                                                  const NvmeHealth& after) {
  if (!before.media_bytes_written || !after.media_bytes_written ||
      *after.media_bytes_written < *before.media_bytes_written ||
      after.host_bytes_written < before.host_bytes_written) {
    return std::nullopt;
  }
  return media_per_host_byte(*after.media_bytes_written - *before.media_bytes_written,
                             after.host_bytes_written - before.host_bytes_written);
}

std::unique_ptr<NvmeDrive> NvmeDrive::open(const std::string& path) {
  if (!is_nvme_block_device(path)) return nullptr;
  FileDescriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return nullptr;
  std::unique_ptr<NvmeDrive> drive(new NvmeDrive(std::move(file)));
  if (drive->identify()) return drive;
  log_warning("{}: no wear figures, as the drive did not identify itself (it takes CAP_SYS_ADMIN)",
              path);
  return nullptr;
}

bool NvmeDrive::identify() {
  __u32 namespace_id = 0;
  nvme_id_ctrl ctrl{};
  nvme_id_ns ns{};
  if (nvme_get_nsid(file_.get(), &namespace_id) != 0 ||
      nvme_identify_ctrl(file_.get(), &ctrl) != 0 ||
      nvme_identify_ns(file_.get(), namespace_id, &ns) != 0) {
    return false;
  }
  identity_ = parse_nvme_identity(std::as_bytes(std::span<const nvme_id_ctrl, 1>(&ctrl, 1)),
                                  std::as_bytes(std::span<const nvme_id_ns, 1>(&ns, 1)));
  if ((le32toh(ctrl.ctratt) & NVME_CTRL_CTRATT_ENDURANCE_GROUPS) != 0) {
    endurance_group_ = le16toh(ns.endgid);
  }
  // Asked once: a drive adds an entry to its error log for each page that it refuses.
  alignas(kNvmeLogSize) std::array<std::byte, kNvmeLogSize> log{};
  NvmeHealth probe;
  has_ocp_log_ = fetch_ocp_log(file_.get(), log) && add_ocp_log(log, probe);
  return true;
}

Result<NvmeHealth> NvmeDrive::read_health() const {
  alignas(kNvmeLogSize) std::array<std::byte, kNvmeLogSize> log{};
  // Retain asynchronous events, so that polling hides no warning from other monitors.
  const int status = nvme_get_log_smart(file_.get(), NVME_NSID_ALL, true,
                                        reinterpret_cast<nvme_smart_log*>(log.data()));
  if (status < 0) return Status::from_errno(errno, "reading the SMART log");
  if (status > 0) {
    return Status(EIO, fmt::format("reading the SMART log: NVMe status {:#x}", status));
  }
  NvmeHealth health = parse_smart_log(log);

  // The OCP page counts bytes and the endurance group gigabytes, so the first is preferred.
  if (has_ocp_log_) {
    if (fetch_ocp_log(file_.get(), log)) add_ocp_log(log, health);
  } else if (endurance_group_ != 0) {
    auto* group = reinterpret_cast<nvme_endurance_group_log*>(log.data());
    if (nvme_get_log_endurance_group(file_.get(), endurance_group_, group) == 0) {
      add_endurance_group_log(log, health);
    }
  }
  return health;
}

}  // namespace tenure
