#pragma once

#include <array>
#include <optional>
#include <queue>
#include <vector>

#include <algorithm>
#include "ftl/common/context.h"
#include "ftl/common/stats.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"

namespace tenure {

struct Container {
  [[nodiscard]] bool may_hold_dirty(VolumeId volume) const {
    return (dirty_volumes >> raw(volume) % 32U & 1U) != 0;
  }
  void count_dirty(VolumeId volume, int change) {
    dirty += change;
    dirty_volumes = dirty == 0 ? 0 : dirty_volumes | 1U << raw(volume) % 32U;
  }

  uint64_t sequence = 0;        ///< Order of opening.
  uint64_t opened_in_page = 0;  ///< The log page that was open then; 0 before this start.
  LogPosition emptied_at{};     ///< It may be erased once the log is durable up to here.
  LogPosition dirtied_at{};     ///< The end of the log when it last took a dirty block.
  uint32_t erase_count = 0;
  uint32_t used = 0;     ///< Slots that hold a copy, shadows too.
  uint32_t dirty = 0;    ///< Current copies that are dirty.
  uint32_t written = 0;  ///< Slots appended to the device since it was opened.
  uint32_t logged = 0;   ///< Of those, the ones that have left their write buffer.
  uint32_t forgone = 0;  ///< Slots at its end that stay empty, because its zone wore out.
  uint32_t readers = 0;
  uint32_t dirty_volumes = 0;  ///< Two volumes share each bit.
  ContainerState state = ContainerState::kFree;
  Stream stream{};
  bool erased = true;  ///< False while its last contents may still be needed or read.
};

/// The life of the data containers: free, open, sealed, reclaiming, and free again. One whose zone
/// has worn out is retired once it is empty. The log has no record of that, since the drive has.
///
/// An emptied container can be opened and filled in RAM at once. Its first write waits until the
/// log no longer points into it and its last reader has gone, so no request waits for those.
class Containers {
 public:
  /// Free containers that only copy-forward may take.
  static constexpr uint32_t kSpare = 1;

  Containers(Context& context, Flash& flash, Journal& journal, const LogImage& image);

  Container& operator[](ContainerId id) { return table_[raw(id)]; }
  [[nodiscard]] ContainerRecord record(ContainerId id) const;
  [[nodiscard]] uint32_t count(ContainerState state) const { return counts_[raw(state)]; }
  /// The free containers, less one that a zoned device keeps erased for donate().
  [[nodiscard]] uint32_t available() const {
    return std::max(count(ContainerState::kFree), kept_for_log_) - kept_for_log_;
  }
  [[nodiscard]] const auto& counts() const { return counts_; }
  [[nodiscard]] uint32_t max_erase_count() const { return max_erase_count_; }
  [[nodiscard]] uint64_t total_erasures() const { return total_erasures_; }
  [[nodiscard]] uint32_t erasures_under_way() const { return erasures_under_way_; }
  /// Erasures begin once the log is durable up to here. The appender sees to that.
  [[nodiscard]] LogPosition last_release() const { return last_release_; }

  /// After recovery: frees the empty containers, and returns those that are sealed or still
  /// open, oldest first.
  std::vector<ContainerId> sort_recovered();
  /// Zones that the last run left open count against the device's limit. After a clean stop the
  /// streams go on in them, and otherwise they are finished. Call it before the log is written.
  Task<Status> close_recovered_zones();
  /// Call it only once the log says that they are empty: a later start may read more of it.
  Task<Status> reset_empty_zones();

  /// Takes a container that the last run left open, or else the least worn free one. Requires one.
  /// Its next slot is the one after those `written`.
  ContainerId open(Stream stream);
  /// Whether open() can be called, by copy-forward or by others. If not, others signal the
  /// collector.
  [[nodiscard]] bool request_free(bool for_copy_forward);
  /// Whether a stream has asked for a container in vain since the last clear_demand().
  [[nodiscard]] bool in_demand() const { return in_demand_; }
  void clear_demand() { in_demand_ = false; }
  /// Makes a container a candidate for reclaim. All its blocks must be logged.
  void seal(ContainerId id);
  void set_state(ContainerId id, ContainerState state);
  /// Whether `slots` are all that the container takes.
  [[nodiscard]] bool fills(ContainerId id, uint32_t slots) const {
    return slots + table_[raw(id)].forgone == context_.shape.slots_per_container;
  }
  /// Frees an empty container, and erases it in the background.
  void release(ContainerId id);
  /// Gives a container up for good, to stand in for a worn zone of the log. It needs no commit.
  Task<std::optional<ContainerId>> donate();

  void pin(ContainerId id) { ++(*this)[id].readers; }
  void unpin(ContainerId id);

  /// Waits until the slot is the next that its container can take, or the device has failed.
  Task<> wait_to_write(Slot slot);
  void note_written(ContainerId id, uint32_t slots);
  void on_flash_failure() { changed_.notify_all(); }

 private:
  using ByWear = std::pair<uint32_t, ContainerId>;

  void count_erasure(Container& container);
  std::optional<ContainerId> donate_recovered();
  bool try_resume(ContainerId id, Bytes fill);
  void retire(ContainerId id, const Status& cause);
  Task<> erase(ContainerId id);

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  std::vector<Container> table_;
  std::array<uint32_t, kContainerStateNames.size()> counts_{};
  std::priority_queue<ByWear, std::vector<ByWear>, std::greater<>> erased_free_;
  std::vector<ContainerId> unerased_free_;  // Oldest first.
  std::vector<ContainerId> left_open_;      // By the last run, and not yet taken by a stream.
  std::vector<ContainerId> donated_;        // Before sort_recovered().
  std::optional<ContainerId> resetting_;    // By reset_empty_zones().
  bool is_sorted_ = false;
  uint32_t kept_for_log_;
  bool may_resume_;
  LogPosition last_release_{};
  uint64_t next_sequence_ = 1;
  uint64_t total_erasures_ = 0;
  uint32_t max_erase_count_ = 0;
  uint32_t erasures_under_way_ = 0;
  uint32_t open_zone_room_;
  bool in_demand_ = false;
  WaitQueue changed_;
};

}  // namespace tenure
