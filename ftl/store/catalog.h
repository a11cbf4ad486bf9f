#pragma once

#include <array>
#include <optional>

#include "ftl/format/block_index.h"
#include "ftl/ssd/journal.h"

namespace tenure {

/// Every change to what flash holds passes through here, which keeps the index, the log, the
/// counts and the policy in step. Replaying the records appended so far always gives exactly the
/// entries marked `logged`.
class Catalog {
 public:
  Catalog(Engine& engine, BlockIndex index) : engine_(engine), index_(std::move(index)) {}

  /// Counts the recovered blocks into their containers and volumes.
  void count_recovered();
  /// Tells the policy about the recovered blocks. Until then it hears of no change.
  void introduce_to_policy();

  [[nodiscard]] std::optional<Slot> find(BlockKey key) const { return index_.find(key); }
  const BlockIndex::Entry& operator[](Slot slot) const { return index_[slot]; }
  /// The block's slot, if it is dirty.
  [[nodiscard]] std::optional<Slot> find_dirty(BlockKey key) const;
  /// Of a dirty block: once the log is durable up to here, no crash can bring back a clean copy.
  [[nodiscard]] LogPosition clean_copies_end(Slot slot) const;

  struct NewCopy {
    BlockKey key;
    Slot slot{};
    uint32_t buffer = 0;
    bool dirty = false;
    Placement placement;
    Arrival arrival = Arrival::kAdmitted;
  };
  /// Makes a slot of a write buffer the block's current copy. `replaced` is the current copy so
  /// far, and may be the same slot. Only a dirty copy may replace a dirty one.
  void add(const NewCopy& copy, std::optional<Slot> replaced);
  /// The slot's data is durable on flash, and leaves its write buffer.
  void log(Slot slot, uint32_t checksum);
  /// Forgets a block. If it is dirty, the disk must durably hold it or something newer, or the
  /// operator must have given it up.
  void drop(Slot slot, Departure departure);

  /// Destage has taken the data of this dirty block.
  void capture(Slot slot) { index_[slot].captured = true; }
  void uncapture(Slot slot) { index_[slot].captured = false; }
  /// The disk durably holds the captured data.
  void mark_clean(Slot slot);
  /// Leaves a block that could not be destaged to the next pass.
  void postpone(Slot slot);
  /// True the first time.
  bool mark_damaged(Slot slot);

  /// Dirty blocks come in two tides. Writes join the rising one while destage drains the other.
  [[nodiscard]] uint64_t dirty() const { return dirty_[0] + dirty_[1]; }
  [[nodiscard]] uint64_t ebbing() const { return dirty_[rising_ ? 0 : 1]; }
  [[nodiscard]] bool is_ebbing(Slot slot) const;
  /// Requires ebbing() == 0.
  void turn_tide();
  /// No dirty block of the tide has been so for longer than since this time.
  [[nodiscard]] Instant dirty_since(bool of_ebbing) const { return since_[rising_ != of_ebbing]; }

 private:
  void count_dirty(Slot slot, int change);
  void vacate(Slot slot);
  void forget_older_copies(Slot slot, bool replaced_in_log);
  void log_drop(Slot slot);
  void note_dirty_record(BlockKey key, LogPosition position);

  Engine& engine_;
  BlockIndex index_;
  bool policy_knows_ = false;
  bool rising_ = false;
  std::array<uint64_t, 2> dirty_{};  // By tide.
  std::array<Instant, 2> since_{};
};

}  // namespace tenure
