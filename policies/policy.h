#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/block_key.h"
#include "base/disk_cost.h"
#include "base/units.h"
#include "policies/write_budget.h"

namespace tenure {

/// The place of one block on flash. Container c has the slots from c * slots_per_container on.
enum class Slot : uint32_t {};
enum class ContainerId : uint32_t {};
/// Blocks of one stream share an open container.
enum class Stream : uint8_t {};
/// The place of one block in the DRAM tier.
enum class Frame : uint32_t {};

inline constexpr uint32_t kMaxStreams = 16;

/// The fixed dimensions of a cache.
struct CacheShape {
  uint32_t containers = 0;  ///< Open and spare ones too.
  uint32_t slots_per_container = 0;
  uint32_t max_streams = 1;  ///< What the device and the number of containers allow.
  uint32_t dram_frames = 0;
  uint32_t read_around_frames = 0;  ///< Blocks that can wait in RAM. 0 turns read-around off.
  uint32_t shards = 1;  ///< Engines of this shape that divide one allowance of fixed memory.

  [[nodiscard]] uint64_t slots() const { return uint64_t{containers} * slots_per_container; }
  /// This shard's part of a fixed allowance, in whole pairs of blocks.
  [[nodiscard]] Bytes share_of(Bytes allowance, Bytes least) const {
    return std::max(least, 8_KiB * (allowance / shards / 8_KiB));
  }
  [[nodiscard]] ContainerId container_of(Slot slot) const {
    return ContainerId{raw(slot) / slots_per_container};
  }
  [[nodiscard]] Slot first_slot(ContainerId id) const {
    return Slot{raw(id) * slots_per_container};
  }
};

/// One client access to one block.
struct Access {
  enum class Kind : uint8_t { kRead, kWrite, kPrefetch };

  BlockKey key;
  Kind kind = Kind::kRead;
  std::optional<Slot> slot;     ///< Where flash holds the block, before this access.
  std::optional<Frame> frame;   ///< Where the DRAM tier holds it.
  bool rewritable = false;      ///< `slot` has not left RAM, so an overwrite costs no flash write.
  bool storable = true;         ///< False if the mode, or a long sequential write, rules it out.
  uint32_t request_blocks = 1;  ///< Blocks that the whole request touches.
  uint32_t run_blocks = 1;      ///< Length of the sequential run up to and including this block.
  bool ends_inside = false;     ///< The request ends before this block does.
  uint32_t position = 0;        ///< Of this block within its step of the request.
  bool needs_disk = false;      ///< A read that neither flash nor RAM can serve.
  bool writes_back = false;     ///< A write that the disk need not see yet, if it is stored.
  DiskCost cost;                ///< Of the block's volume.
};

/// Where a block goes on flash.
struct Placement {
  Stream stream{};
  uint64_t ticket = 0;  ///< The policy's own note, handed back in placed().
};

/// The engine may overrule `store` either way: it skips a block for want of room or budget, and
/// stores one that is dirty, preloaded or free to rewrite. So `placement` is always filled in.
struct Verdict {
  bool store = false;
  Placement placement;
};

enum class Arrival : uint8_t { kAdmitted, kCopiedForward, kRecovered };
enum class Departure : uint8_t {
  kOverwritten,
  kEvicted,
  kCopiedForward,
  kDropped,  ///< Discarded, damaged, detached, or moved to the DRAM tier.
};

/// A figure that a policy exports as the metric tenure_policy_NAME.
struct PolicyGauge {
  std::string name;
  std::string help;
  double value = 0;
};

/// Decides what the DRAM tier holds. The tier has only copies: dirty data is always on flash too.
class DramPolicy {
 public:
  struct Eviction {
    Frame frame{};
    std::optional<Placement> demote;  ///< Store it on flash, unless it is there already.
  };

  virtual ~DramPolicy() = default;

  /// Asked after each Policy::admit(), hits included: should the tier hold the block? A write
  /// always takes the old copy out.
  virtual bool wants(const Access& access) = 0;
  /// Whether a clean block that enters the tier leaves flash.
  [[nodiscard]] virtual bool exclusive() const { return false; }
  /// Asked before a block enters, until it returns nothing. If the tier is still full then, the
  /// block stays out.
  virtual std::optional<Eviction> evict(uint32_t free_frames) = 0;
  virtual void placed(Frame frame, BlockKey key) = 0;
  virtual void removed(Frame frame, BlockKey key) = 0;
};

/// The one disk read that a client's read needs.
struct Miss {
  BlockKey first;
  uint32_t blocks = 0;
  uint32_t room_before = 0;  ///< How far the read may grow: at most ReadAroundPlan::kReach.
  uint32_t room_after = 0;
  /// How many blocks before `first` the disk's last request ended, if that is within the room.
  std::optional<uint32_t> gap;
  DiskCost cost;
};

/// How far a read grows on each side, and which of the added blocks are to wait in RAM.
struct ReadAroundPlan {
  static constexpr uint32_t kReach = 128;
  enum class Ticket : uint8_t { kUnwanted };  ///< Any other value is the policy's own note.

  struct Side {
    uint32_t blocks = 0;
    std::array<Ticket, kReach> tickets;  ///< Nearest first. Only `blocks` of them are set.
  };
  Side before;
  Side after;
};

/// Decides what is read along with a miss, and what becomes of it.
class ReadAroundPolicy {
 public:
  class Holdings {
   public:
    virtual ~Holdings() = default;
    /// Whether the cache has the block, or soon will.
    [[nodiscard]] virtual bool holds(BlockKey key) const = 0;
  };

  virtual ~ReadAroundPolicy() = default;

  /// Asked straight after the Policy::admit() calls of the read that missed.
  virtual void plan(const Miss& miss, const Holdings& holdings, ReadAroundPlan& plan) = 0;
  /// A block leaves RAM unread, to make room. Store it on flash?
  virtual Verdict leaves(BlockKey key, ReadAroundPlan::Ticket ticket) = 0;
};

/// Decides what flash holds and where. A policy does no I/O, reads no clock, allocates its memory
/// when it is made, and does work in each call that does not grow with the cache.
class Policy {
 public:
  virtual ~Policy() = default;

  /// Streams that it uses: at least 1, at most CacheShape::max_streams.
  [[nodiscard]] virtual uint32_t streams() const = 0;

  /// A hint that admit() will soon be asked about the block, so that memory can be loaded
  /// meanwhile.
  virtual void expect(BlockKey /*key*/) const {}

  /// Sees every access, hits too, in arrival order. The verdict is ignored for a read of a block
  /// on flash. Other calls may come before the block is placed, and it may never be.
  virtual Verdict admit(const Access& access) = 0;

  /// Asked after the admit() calls of one step of a request. An answer replaces `store` in all
  /// their verdicts, since a request of which a part is cached still costs the disk a seek.
  virtual std::optional<bool> admit_together() { return std::nullopt; }

  /// A slot now holds the block. An older copy was removed() first, also when the slot is the
  /// same. Recovered blocks come oldest container first, with a default placement.
  virtual void placed(Slot slot, BlockKey key, Placement placement, Arrival arrival) = 0;
  virtual void removed(Slot slot, BlockKey key, Departure departure) = 0;

  /// The container takes no more blocks and is now a candidate for reclaim.
  virtual void sealed(ContainerId container, Stream stream) = 0;
  /// Picks a candidate to reclaim, which stops being one. Called only when there is one. If it
  /// cannot be emptied, it is sealed() again later.
  virtual ContainerId choose_victim() = 0;
  /// Asked once for each live block of a victim: copy it forward?
  virtual Verdict keep(Slot slot, BlockKey key) = 0;
  /// Like choose_victim(), but asked from time to time, while space is not needed.
  virtual std::optional<ContainerId> expire() { return std::nullopt; }

  /// Its own rule for the DRAM tier, or null for LRU.
  virtual DramPolicy* dram_policy() { return nullptr; }
  /// Null if it never reads around.
  virtual ReadAroundPolicy* read_around_policy() { return nullptr; }

  /// What it has learned, in at most kMaxSavedState bytes, for the next start.
  [[nodiscard]] virtual std::vector<std::byte> save() const { return {}; }
  /// Takes what a policy of the same name saved, before any other call. Ignores what it cannot use.
  virtual void restore(std::span<const std::byte> /*state*/) {}
  static constexpr size_t kMaxSavedState = size_t{96} << 10U;

  [[nodiscard]] virtual std::vector<PolicyGauge> gauges() const { return {}; }
};

/// What a policy is made from. The budget outlives it, and may be changed while it runs.
struct PolicyContext {
  CacheShape shape;
  const WriteBudget& budget;
};

}  // namespace tenure
