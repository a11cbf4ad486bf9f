#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>

#include "base/result.h"
#include "base/units.h"
#include "io/file_descriptor.h"

namespace tenure {

struct NvmeIdentity {
  std::string model;
  std::string serial;
  std::string firmware;
  /// The namespace's preferred write granularity and optimal write size, if it reports them.
  /// Neither is the size of an erase block.
  std::optional<Bytes> write_granularity;
  std::optional<Bytes> optimal_write_size;
};

/// One reading of a drive's logs. The counters cover the whole drive and its whole life.
struct NvmeHealth {
  uint8_t critical_warning = 0;  ///< A bit mask; 0 is healthy.
  uint8_t percentage_used = 0;   ///< Of rated endurance. May exceed 100.
  uint8_t available_spare_percent = 0;
  uint8_t spare_threshold_percent = 0;
  std::optional<int> temperature_celsius;
  Bytes host_bytes_read;
  Bytes host_bytes_written;  ///< SMART's data units written, which are 512,000 bytes each.
  uint64_t media_errors = 0;
  uint64_t power_on_hours = 0;
  uint64_t unsafe_shutdowns = 0;
  /// What the drive wrote to its flash, from the OCP or endurance-group log if it has one.
  std::optional<Bytes> media_bytes_written;
  /// Media bytes per host byte over the drive's life.
  std::optional<double> write_amplification;
};

/// The drive's own write amplification between two readings. Absent if it does not report media
/// writes, or if too little was written for its coarse counters to move.
std::optional<double> write_amplification_between(const NvmeHealth& before,
                                                  const NvmeHealth& after);

/// Admin commands to the NVMe drive behind a block device. They block, for seconds on a sick
/// drive, so keep them off the I/O thread.
class NvmeDrive {
 public:
  /// `path` is a namespace or a partition of one, or a link to either. Null for anything else
  /// (a file, a URI, another kind of disk), and if the drive may not be asked (that takes
  /// CAP_SYS_ADMIN). Works while the device is open exclusively.
  static std::unique_ptr<NvmeDrive> open(const std::string& path);

  [[nodiscard]] const NvmeIdentity& identity() const { return identity_; }
  /// Safe on any thread.
  [[nodiscard]] Result<NvmeHealth> read_health() const;

 private:
  explicit NvmeDrive(FileDescriptor file) : file_(std::move(file)) {}
  bool identify();

  FileDescriptor file_;
  NvmeIdentity identity_;
  uint16_t endurance_group_ = 0;  ///< 0 for none.
  bool has_ocp_log_ = false;
};

// The parsers behind NvmeDrive.

inline constexpr size_t kNvmeLogSize = 512;
inline constexpr size_t kNvmeIdentifySize = 4096;
using NvmeLog = std::span<const std::byte, kNvmeLogSize>;
using NvmeIdentifyPage = std::span<const std::byte, kNvmeIdentifySize>;

NvmeIdentity parse_nvme_identity(NvmeIdentifyPage controller, NvmeIdentifyPage name_space);
NvmeHealth parse_smart_log(NvmeLog log);
/// Each adds media writes to `health` and returns true, if the page reports them.
bool add_endurance_group_log(NvmeLog log, NvmeHealth& health);
bool add_ocp_log(NvmeLog log, NvmeHealth& health);

}  // namespace tenure
