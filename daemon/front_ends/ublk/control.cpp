#include "daemon/front_ends/ublk/control.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <liburing.h>
#include <sys/ioctl.h>

#include <cerrno>
#include <charconv>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <string_view>

#include "io/backends.h"

namespace tenure::ublk {
namespace {

constexpr uint32_t kGetFeatures = 0x13;  // Newer than Debian 12's header.
constexpr uint32_t kUpdateSize = 0x15;
constexpr auto kAnyDevice = static_cast<DeviceId>(UINT32_MAX);
constexpr Duration kStartTimeout = std::chrono::seconds(120);
constexpr Duration kReleaseTimeout = std::chrono::seconds(1);
constexpr size_t kCommandOffset = 48;  // Of the command within a submission entry.

uint32_t encode_control(uint32_t number) {
  const bool only_reads =
      number == UBLK_CMD_GET_DEV_INFO || number == UBLK_CMD_GET_PARAMS || number == kGetFeatures;
  return only_reads ? _IOR('u', number, ublksrv_ctrl_cmd) : _IOWR('u', number, ublksrv_ctrl_cmd);
}

/// Gives a negated errno value on failure. Each command has a ring of its own, because closing the
/// ring is what interrupts one that has run out of time.
int submit_control(int fd, uint32_t opcode, const ublksrv_ctrl_cmd& command,
                   std::optional<Duration> timeout) {
  io_uring ring{};
  int result = io_uring_queue_init(2, &ring, IORING_SETUP_SQE128);
  if (result < 0) return result;
  io_uring_sqe* const entry = io_uring_get_sqe(&ring);
  io_uring_prep_rw(IORING_OP_URING_CMD, entry, fd, nullptr, 0, 0);
  entry->cmd_op = opcode;
  entry->flags = IOSQE_ASYNC;  // Linux 6.1 would otherwise block in the submission.
  std::memcpy(reinterpret_cast<std::byte*>(entry) + kCommandOffset, &command, sizeof command);
  result = io_uring_submit(&ring);
  if (result >= 0) {
    const timespec wait = to_timespec(timeout.value_or(Duration::zero()));
    __kernel_timespec limit{.tv_sec = wait.tv_sec, .tv_nsec = wait.tv_nsec};
    io_uring_cqe* completion = nullptr;
    do {
      result = io_uring_wait_cqe_timeout(&ring, &completion, timeout ? &limit : nullptr);
    } while (result == -EINTR);
    if (result == 0) result = completion->res;
  }
  io_uring_queue_exit(&ring);
  return result;
}

uint64_t own_process() { return static_cast<uint64_t>(getpid()); }

}  // namespace

std::string block_path(DeviceId id) { return fmt::format("/dev/ublkb{}", raw(id)); }

Result<Control> Control::open() {
  FileDescriptor file(::open(kPath, O_RDWR | O_CLOEXEC));
  if (!file) return Status::from_errno(errno, fmt::format("cannot open {}", kPath));
  Control control(std::move(file));
  const char* const choice = secure_getenv("TENURE_UBLK_OPCODES");
  if (choice != nullptr && std::string_view(choice) == "legacy") {
    control.encoded_ = false;
    return control;
  }
  // A kernel that knows the features command takes encoded opcodes. One that does not may have
  // been built to refuse the bare ones, which it then does before it looks for the device.
  uint64_t features = 0;
  const Command probe{kGetFeatures, kAnyDevice, &features, sizeof features};
  if (!control.send("query", probe).ok()) {
    control.encoded_ = false;
    control.encoded_ = control.describe(kAnyDevice).status().code() == EOPNOTSUPP;
  }
  return control;
}

uint32_t Control::queue_opcode(uint32_t number) const {
  return encoded_ ? _IOWR('u', number, ublksrv_io_cmd) : number;
}

Status Control::send(const char* verb, const Command& command) const {
  ublksrv_ctrl_cmd message{};
  message.dev_id = raw(command.id);
  message.queue_id = UINT16_MAX;
  message.len = command.length;
  message.addr = reinterpret_cast<uintptr_t>(command.buffer);
  message.data[0] = command.data;
  const uint32_t opcode = encoded_ ? encode_control(command.number) : command.number;
  const int result = submit_control(file_.get(), opcode, message, command.timeout);
  if (result >= 0) return {};
  const std::string device = command.id == kAnyDevice ? "a ublk device" : block_path(command.id);
  return Status::from_errno(-result, fmt::format("cannot {} {}", verb, device));
}

std::vector<ublksrv_ctrl_dev_info> Control::list() const {
  constexpr std::string_view kPrefix = "ublkc";
  std::vector<ublksrv_ctrl_dev_info> devices;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator("/sys/class/ublk-char", none)) {
    const std::string name = entry.path().filename();
    if (!name.starts_with(kPrefix)) continue;
    uint32_t number = 0;
    std::from_chars(name.data() + kPrefix.size(), name.data() + name.size(), number);
    Result<ublksrv_ctrl_dev_info> info = describe(DeviceId{number});
    if (!info.ok()) continue;
    const bool was_stopped = info->state == UBLK_S_DEV_DEAD && info->ublksrv_pid == -1;
    if (encoded_ || !was_stopped) devices.push_back(*info);
  }
  return devices;
}

Result<ublksrv_ctrl_dev_info> Control::describe(DeviceId id) const {
  ublksrv_ctrl_dev_info info{};
  const Status status = send("query", {UBLK_CMD_GET_DEV_INFO, id, &info, sizeof info});
  if (!status.ok()) return status;
  return info;
}

Result<ublk_params> Control::parameters(DeviceId id) const {
  ublk_params parameters{};
  parameters.len = sizeof parameters;
  const Status status = send("query", {UBLK_CMD_GET_PARAMS, id, &parameters, sizeof parameters});
  if (!status.ok()) return status;
  return parameters;
}

Result<ublksrv_ctrl_dev_info> Control::add(ublksrv_ctrl_dev_info wanted) const {
  wanted.dev_id = raw(kAnyDevice);
  const Status status = send("add", {UBLK_CMD_ADD_DEV, kAnyDevice, &wanted, sizeof wanted});
  if (!status.ok()) return status;
  return wanted;
}

Status Control::set_parameters(DeviceId id, ublk_params parameters) const {
  parameters.len = sizeof parameters;
  return send("configure", {UBLK_CMD_SET_PARAMS, id, &parameters, sizeof parameters});
}

Status Control::update_size(DeviceId id, Bytes size) const {
  return send("resize", {.number = kUpdateSize, .id = id, .data = size.count / kSectorSize});
}

Status Control::start(DeviceId id) const {
  return send(
      "start",
      {.number = UBLK_CMD_START_DEV, .id = id, .data = own_process(), .timeout = kStartTimeout});
}

Status Control::begin_recovery(DeviceId id) const {
  return send("take over", {.number = UBLK_CMD_START_USER_RECOVERY, .id = id});
}

Status Control::end_recovery(DeviceId id) const {
  return send("resume", {.number = UBLK_CMD_END_USER_RECOVERY,
                         .id = id,
                         .data = own_process(),
                         .timeout = kStartTimeout});
}

Status Control::stop(DeviceId id) const {
  return send("stop", {.number = UBLK_CMD_STOP_DEV, .id = id});
}

bool Control::must_stay(DeviceId id) const {
  if (encoded_) return false;  // Those kernels are newer.
  Result<ublksrv_ctrl_dev_info> info = describe(id);
  if (info.ok() && info->state == UBLK_S_DEV_QUIESCED) return true;
  const FileDescriptor device(::open(block_path(id).c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  return !device && errno == EBUSY;
}

Status Control::remove(DeviceId id) const {
  if (Status stopped = stop(id); !stopped.ok()) return stopped;
  // The command removes the device at once, but then waits for its last user, such as a filesystem
  // that is still mounted.
  const Status status =
      send("remove", {.number = UBLK_CMD_DEL_DEV, .id = id, .timeout = kReleaseTimeout});
  return status.code() == ETIME ? Status() : status;
}

}  // namespace tenure::ublk
