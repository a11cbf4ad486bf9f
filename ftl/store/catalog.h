#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <vector>

#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/format/block_index.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/dirty_blocks.h"

namespace tenure {

/// Every change to what flash holds passes through here, which keeps the index, the log, the
/// counts and the policy in step. Replaying the records appended so far always gives exactly the
/// entries marked `logged`.
class Catalog {
 public:
  /// A write buffer holds at most this many consecutive slots.
  static constexpr uint32_t kMaxBufferSlots = 64;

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
  void prefetch(BlockKey key) const { index_.prefetch(key); }
  const BlockIndex::Entry& operator[](Slot slot) const { return index_[slot]; }
  [[nodiscard]] bool may_hold_near(BlockKey key) const { return index_.may_hold_near(key); }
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
  void log(Slot slot, uint32_t checksum, std::optional<uint32_t> unflushed = std::nullopt);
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
  /// For a current dirty block. Returns false if it was marked already.
  bool mark_damaged(Slot slot);

  /// How many of the volume's blocks may be evicted before it is down to its least share.
  [[nodiscard]] uint64_t spare_blocks(VolumeId id) const {
    const Volume& volume = volumes_[id];
    return volume.cached_blocks - std::min(volume.cached_blocks, volume.least_blocks());
  }
  [[nodiscard]] bool has_least_shares() const {
    return std::ranges::any_of(volumes_.bound(), &Volume::least_blocks);
  }

  [[nodiscard]] uint64_t dirty() const { return dirty_; }
  [[nodiscard]] const DirtyBlocks& dirty_of(VolumeId volume) const {
    return dirty_by_volume_[raw(volume)];
  }
  /// Whether the slot holds a dirty block that its volume's current pass is to write.
  [[nodiscard]] bool is_draining(Slot slot) const;
  /// Makes the volume's filling generation the draining one, which must be empty.
  void begin_pass(VolumeId volume);

 private:
  void trim_to_share(Volume& volume, Slot newest);
  void count_dirty(Slot slot, int change);
  void count_run(BlockKey key, int change);
  [[nodiscard]] bool follows_dirty(BlockKey key) const;
  void vacate(Slot slot);
  std::optional<Slot>& shadow_behind(uint32_t buffer, Slot slot);
  std::optional<Slot> take_shadow(Slot slot);
  void forget_shadows(std::optional<Slot> newest, bool replaced_in_log);
  void log_drop(Slot slot);
  void note_dirty_record(BlockKey key, LogPosition position);

  Context& context_;
  Journal& journal_;
  Containers& containers_;
  VolumeTable& volumes_;
  BlockIndex index_;
  /// For each slot of a write buffer, the shadow that it replaced. A logged slot has none.
  std::vector<std::optional<Slot>> shadows_;
  bool policy_knows_ = false;
  uint64_t dirty_ = 0;
  std::array<DirtyBlocks, kMaxVolumes> dirty_by_volume_{};
};

}  // namespace tenure
