#pragma once

#include <array>
#include <optional>

#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/format/block_index.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/journal.h"

namespace tenure {

/// Every change to what flash holds passes through here, which keeps the index, the log, the
/// counts and the policy in step. Replaying the records appended so far always gives exactly the
/// entries marked `logged`.
class Catalog {
 public:
  Catalog(Context& context, Journal& journal, Containers& containers, VolumeTable& volumes,
          BlockIndex index)
      : context_(context),
        journal_(journal),
        containers_(containers),
        volumes_(volumes),
        index_(std::move(index)) {}

  /// Counts the recovered blocks into their containers and volumes.
  void count_recovered();
  /// Tells the policy about the recovered blocks. Until then it hears of no change.
  void introduce_to_policy();

  [[nodiscard]] std::optional<Slot> find(BlockKey key) const { return index_.find(key); }
  const BlockIndex::Entry& operator[](Slot slot) const { return index_[slot]; }
  /// The block's slot, if it is dirty.
  [[nodiscard]] std::optional<Slot> find_dirty(BlockKey key) const;
  /// Whether a clean copy with these sectors would be of no use, or would replace dirty data.
  [[nodiscard]] bool rules_out(BlockKey key, SectorMask valid) const {
    const std::optional<Slot> slot = find(key);
    return slot && (index_[*slot].dirty || covers(index_[*slot].valid, valid));
  }
  /// Commit the log up to here before writing this dirty block to its disk. Otherwise a crash could
  /// bring back the clean copy that it replaced.
  [[nodiscard]] LogPosition clean_copies_end(Slot slot) const;

  struct NewCopy {
    BlockKey key;
    Slot slot{};
    uint32_t buffer = 0;
    bool dirty = false;
    SectorMask valid = SectorMask::kAll;
    Placement placement;
    Arrival arrival = Arrival::kAdmitted;
  };
  /// Makes a slot of a write buffer the block's current copy. `replaced` is the current copy so
  /// far, and may be the same slot. A dirty copy may be replaced only by a dirty one with all its
  /// sectors.
  void add(const NewCopy& copy, std::optional<Slot> replaced);
  /// Logs a buffered slot. Its data must be durable on flash or, if `unflushed`, announced with
  /// Journal::share_flush().
  void log(Slot slot, uint32_t checksum, bool unflushed = false);
  /// Forgets a block. If it is dirty, the disk must durably hold it or something newer, or the
  /// operator must have given it up.
  void drop(Slot slot, Departure departure);

  /// Marks a dirty block whose data destage has read. An overwrite clears the mark.
  void capture(Slot slot) { index_[slot].captured = true; }
  void uncapture(Slot slot) { index_[slot].captured = false; }
  /// The disk durably holds the captured data.
  void mark_clean(Slot slot);
  /// Leaves a block that could not be destaged to the next pass.
  void postpone(Slot slot);
  /// Returns false if the slot was marked already.
  bool mark_damaged(Slot slot);

  /// Dirty blocks belong to one of two generations. New ones join the filling generation, while
  /// the current destage pass empties the draining one.
  [[nodiscard]] uint64_t dirty() const { return dirty_[0] + dirty_[1]; }
  [[nodiscard]] uint64_t draining() const { return dirty_[filling_ ? 0 : 1]; }
  [[nodiscard]] bool is_draining(Slot slot) const;
  /// Makes the filling generation the draining one. Requires draining() == 0.
  void begin_pass();
  /// No block of the generation became dirty before this time.
  [[nodiscard]] Instant draining_since() const { return since_[filling_ ? 0 : 1]; }
  [[nodiscard]] Instant filling_since() const { return since_[filling_ ? 1 : 0]; }

 private:
  void count_dirty(Slot slot, int change);
  void vacate(Slot slot);
  void forget_older_copies(Slot slot, bool replaced_in_log);
  void log_drop(Slot slot);
  void note_dirty_record(BlockKey key, LogPosition position);

  Context& context_;
  Journal& journal_;
  Containers& containers_;
  VolumeTable& volumes_;
  BlockIndex index_;
  bool policy_knows_ = false;
  bool filling_ = false;
  std::array<uint64_t, 2> dirty_{};  // By generation.
  std::array<Instant, 2> since_{};
};

}  // namespace tenure
