#pragma once

#include <memory>
#include <optional>
#include <string>

#include "io/device.h"
#include "io/export_samples.h"
#include "io/nbd_link.h"
#include "io/open_device.h"
#include "io/owner_lock.h"

namespace tenure {

/// An export of an NBD server. Requests that lose their connection are repeated on a new one, for
/// up to OpenOptions::reconnect_wait. The server may have restarted and forgotten what it had not
/// flushed, so the flush after such a loss fails.
///
/// Its sectors are the server's blocks, which can have up to 64 KiB. open_nbd_device() hides that.
class NbdDevice final : public Device {
 public:
  /// Blocks while it connects. Throws Failure.
  NbdDevice(EventLoop& loop, const std::string& uri, const OpenOptions& options);

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  void hang_up() override;
  /// A server tells its size only to a new connection.
  Result<Bytes> remeasure() override;

 private:
  Task<Status> perform(const char* verb, NbdOperation operation);
  /// Gives 0 or an errno value.
  Task<int> perform_with_retries(NbdOperation operation);
  void drop_link();
  /// Returns with a link, or once an attempt that began after the call has failed.
  Task<> reconnect();
  Task<> attempt_to_reconnect();
  /// Why a server with these traits cannot take over from the last, or nothing.
  [[nodiscard]] std::string objection_to(const NbdTraits& found) const;
  Task<Status> check_same_export(NbdLink& link);

  EventLoop& loop_;
  Duration reconnect_wait_;
  std::shared_ptr<NbdLink> link_;  // Null during an outage.
  NbdTraits traits_;               // Of the latest link.
  bool writes_;
  DeviceInfo info_;
  OwnerLock owner_;
  ExportSamples samples_;

  Instant outage_start_;
  Instant next_attempt_;
  std::string outage_reason_;
  uint64_t attempts_begun_ = 0;
  uint64_t attempts_ended_ = 0;
  bool reconnecting_ = false;
  bool hung_up_ = false;
  WaitQueue attempt_ended_;

  uint64_t changes_ = 0;  // Writes, zeroings and discards that have finished.
  uint64_t flushed_changes_ = 0;
  uint64_t losses_ = 0;  // Connections that ended with changes unflushed.
  uint64_t reported_losses_ = 0;
};

/// Gives the export with sectors of 512 or 4096 bytes. Blocks while it connects. Throws Failure.
std::unique_ptr<Device> open_nbd_device(EventLoop& loop, const std::string& uri,
                                        const OpenOptions& options);

}  // namespace tenure
