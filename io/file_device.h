#pragma once

#include <atomic>

#include "io/claim.h"
#include "io/device.h"
#include "io/event_loop.h"
#include "io/wait_queue.h"

namespace tenure {

/// A regular file or a block device.
class FileDevice : public Device {
 public:
  /// OpenOptions explains `keep_space`.
  FileDevice(EventLoop& loop, Claim claim, DeviceInfo info, bool keep_space = false);

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> append(Offset offset, std::span<const std::byte> data, uint8_t placement) override;
  [[nodiscard]] bool serves_any_thread() const override { return true; }
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  /// Blocks while it makes the stamp durable, so it is for starts and stops.
  [[nodiscard]] uint64_t change_stamp() const override;
  Task<std::optional<WriteMark>> write_mark() override;
  Result<Bytes> remeasure() override;

 protected:
  [[nodiscard]] EventLoop& loop() const { return static_cast<EventLoop&>(home_.or_own()); }
  [[nodiscard]] int fd() const { return claim_.file.get(); }

 private:
  Task<Status> transfer(Syscall call);
  /// These give 0 or an errno value. The last three block, and are for on_thread().
  template <typename Work>
  Task<int> on_thread(Work work);
  [[nodiscard]] int allocate(int mode, Extent extent) const;
  [[nodiscard]] int discard_now(Extent extent) const;
  [[nodiscard]] int find_holes(Extent extent, std::vector<Allocation>& map) const;

  EventLoop& home_;
  Claim claim_;
  DeviceInfo info_;
  bool keep_space_;
  bool is_block_ = false;
  bool is_in_memory_ = false;
  bool can_discard_ = true;
  std::atomic<bool> takes_streams_ = true;
  uint32_t threads_in_use_ = 0;
  WaitQueue thread_freed_;
};

}  // namespace tenure
