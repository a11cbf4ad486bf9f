#pragma once

#include <linux/ublk_cmd.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "base/units.h"
#include "io/file_descriptor.h"

namespace tenure::ublk {

/// The N of /dev/ublkbN.
enum class DeviceId : uint32_t {};

std::string block_path(DeviceId id);

/// The driver's control device. Its calls block, on any thread, and some of them until the
/// device's queue has been served.
class Control {
 public:
  static constexpr const char* kPath = "/dev/ublk-control";

  static Result<Control> open();

  /// The opcode of a queue's command, in the encoding that this kernel takes.
  [[nodiscard]] uint32_t queue_opcode(uint32_t number) const;

  /// Every ublk device of the host, whoever serves it, but for those that had to stay.
  [[nodiscard]] std::vector<ublksrv_ctrl_dev_info> list() const;
  Result<ublksrv_ctrl_dev_info> describe(DeviceId id) const;
  Result<ublk_params> parameters(DeviceId id) const;

  /// Gives what the kernel made of `wanted`.
  Result<ublksrv_ctrl_dev_info> add(ublksrv_ctrl_dev_info wanted) const;
  Status set_parameters(DeviceId id, ublk_params parameters) const;
  /// Of a live device. Linux has this from 6.16 on.
  Status update_size(DeviceId id, Bytes size) const;
  Status start(DeviceId id) const;
  Status begin_recovery(DeviceId id) const;
  Status end_recovery(DeviceId id) const;
  /// Takes the block device away, failing its I/O.
  Status stop(DeviceId id) const;
  /// Stops the device and frees its number, which happens once nothing has it open.
  Status remove(DeviceId id) const;
  /// Whether to use stop() in place of remove(); ask before either. Linux 6.1 removes a device that
  /// is in use only once it is closed, and until then nothing can interrupt that or add another.
  [[nodiscard]] bool must_stay(DeviceId id) const;

 private:
  struct Command {
    uint32_t number = 0;
    DeviceId id{};
    void* buffer = nullptr;
    uint16_t length = 0;
    uint64_t data = 0;
    std::optional<Duration> timeout;  ///< Only for commands without a buffer.
  };

  explicit Control(FileDescriptor file) : file_(std::move(file)) {}
  Status send(const char* verb, const Command& command) const;

  FileDescriptor file_;
  bool encoded_ = true;
};

}  // namespace tenure::ublk
