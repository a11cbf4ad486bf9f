#pragma once

#include <array>
#include <optional>

#include "base/large_array.h"
#include "ftl/common/range_lock.h"
#include "ftl/format/page.h"
#include "io/device.h"
#include "io/mutex.h"
#include "io/task_group.h"

namespace tenure {

/// What one copy of a mirrored shard says about itself.
struct MirrorLabel {
  CacheId cache{};
  uint8_t leg = 0;
  /// Equal on copies that are in step. A copy that goes on alone takes a higher one before it
  /// acknowledges a flush. 0 while a copy is being rebuilt.
  uint64_t generation = 0;
};

/// Durable on return. A crash leaves the old label or the new one.
Task<Status> write_mirror_label(Device& device, MirrorLabel label);
/// Nothing if the copy has no intact label of this cache.
Task<std::optional<MirrorLabel>> read_mirror_label(Device& copy, CacheId cache);

/// Two copies of one shard's slice, as one device. It fails only when its last good copy does.
class Mirror final : public Device {
 public:
  enum class State : uint8_t { kInStep, kRebuilding, kOut };

  struct Copy {
    Device* device = nullptr;  ///< Null if it is missing.
    MirrorLabel label;
    State state = State::kOut;
    Status failure;
    uint64_t errors = 0;
    Bytes to_rebuild;
    uint32_t failed_reads_in_a_row = 0;
    bool awaits_label = false;  ///< It is in step, but a start would not know that yet.
  };

  /// One copy at least must have a device, and a generation above 0. A stale one is not read.
  Mirror(Loop& loop, Copy first, Copy second);

  /// Starts to rebuild a stale copy in the background.
  void start();
  /// Call it before destruction, unless a crash is what is meant.
  Task<> stop();
  [[nodiscard]] const std::array<Copy, 2>& legs() const { return copies_; }

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return append(offset, data, 0);
  }
  Task<Status> append(Offset offset, std::span<const std::byte> data, uint8_t placement) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  [[nodiscard]] size_t copies() const override { return readable_copies_; }
  [[nodiscard]] uint64_t copies_lost() const override { return copies_lost_; }
  Task<Status> read_copy(size_t copy, Offset offset, std::span<std::byte> data) override;

 private:
  template <typename Operation>
  Task<Status> on_both(Operation operation);
  Task<Status> note(Copy& copy, Task<Status> operation);
  [[nodiscard]] bool is_last(const Copy& copy) const;
  void take_out(Copy& copy, const Status& cause);
  Task<Status> record_going_alone();
  Task<Status> write_label(Copy& copy, uint64_t generation);
  Task<> rebuild();
  Task<> copy_everything();
  Task<Status> copy_chunk(Offset offset, std::span<std::byte> buffer);

  Loop& loop_;
  std::array<Copy, 2> copies_;  // The first was in step at the start.
  DeviceInfo info_;
  size_t readable_copies_ = 1;
  uint64_t copies_lost_ = 0;
  bool must_record_ = false;  // A copy is behind, and the other's label does not say so yet.
  bool has_written_ = false;
  bool stopping_ = false;
  Mutex labels_;
  RangeLocks locks_;  // Keep writes out of the chunk that is being copied.
  WaitQueue stop_signal_;
  TaskGroup rebuilder_;
};

}  // namespace tenure
