#pragma once

// The bytes of the metadata log. docs/internals/on-flash-format.md is the specification.

#include <array>
#include <bitset>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "base/block_key.h"
#include "base/sector_mask.h"
#include "ftl/format/page.h"
#include "ftl/format/wire.h"
#include "policies/policy.h"

namespace tenure {

/// Pages written and flushed together. A group counts only if all of it is there.
inline constexpr uint32_t kMaxGroupPages = 16;
inline constexpr size_t kPageHeaderSize = 96;
inline constexpr size_t kPagePayloadSize = kPageBodySize - kPageHeaderSize;

inline constexpr size_t kIntentRegions = 1024;
inline constexpr size_t kMaxNameSize = 255;
inline constexpr size_t kMaxIdentitySize = 512;
inline constexpr size_t kMaxEvidenceSize = 1024;

/// How far the rolling checkpoint has come, as of the end of a page.
struct CheckpointProgress {
  uint64_t tail = 0;    ///< The page where the last complete checkpoint began. Replay starts here.
  uint64_t start = 0;   ///< The page where the current one began.
  uint64_t cursor = 0;  ///< What it records next: 0 for the volumes, then 1 + each slot.
};

struct PageHeader {
  CacheId cache{};
  uint64_t number = 0;
  uint64_t epoch = 0;         ///< Rises with each start.
  uint64_t previous_end = 0;  ///< One past the last page of the group before this one.
  uint8_t group_index = 0;
  uint8_t group_size = 0;
  bool stopped = false;             ///< The last page of a clean stop.
  bool has_unflushed_data = false;  ///< The group counts only if its `unflushed` blocks are intact.
  CheckpointProgress checkpoint;
  Bytes lifetime_written;
  int64_t budget_balance = 0;
  WallTime written_at;

  [[nodiscard]] uint64_t group_begin() const { return number - group_index; }
  [[nodiscard]] uint64_t group_end() const { return group_begin() + group_size; }
};

/// The slot holds the block, in place of any other slot.
struct PutRecord {
  Slot slot{};
  BlockKey key;
  bool dirty = false;
  uint32_t checksum = 0;
  SectorMask valid = SectorMask::kAll;
  /// Set if the data becomes durable by the same flush as this record: its content_hash(), by which
  /// recovery tells it from what the slot held before.
  std::optional<uint32_t> unflushed;
};

/// The slot holds nothing.
struct DropRecord {
  Slot slot{};
};

/// The disk has the slot's block too.
struct CleanRecord {
  Slot slot{};
};

struct ContainerRecord {
  ContainerId id{};
  uint32_t erase_count = 0;
  uint64_t sequence = 0;  ///< Order of opening.
};

/// A sample of a disk, taken at a clean stop.
struct Fingerprint {
  uint32_t checksum = 0;
  uint64_t change_stamp = 0;
};

struct VolumeRecord {
  VolumeId id{};
  std::string name;
  std::string identity;
  Bytes size;
  std::optional<Fingerprint> fingerprint;
  std::bitset<kIntentRegions> intents;
  std::vector<std::byte> evidence;  ///< For recognising the disk. At most kMaxEvidenceSize bytes.
  Bytes sector_size;  ///< What clients are told: 512 or 4096, and 0 until it is first bound.
};

struct UnbindRecord {
  VolumeId id{};
};

/// While a region is marked, its clean blocks may differ from the disk after a crash.
struct IntentRecord {
  VolumeId volume{};
  uint16_t region = 0;
  bool marked = false;
};

/// The same for any range of one volume's blocks. A block is in doubt if either kind marks it.
struct MarkRecord {
  BlockKey first;
  uint32_t count = 0;
  bool marked = false;
};

/// A piece of the policy's name, a zero byte, and its saved state.
struct PolicyStateRecord {
  uint32_t offset = 0;
  std::span<const std::byte> bytes;
};

/// The fields of the superblock, for a zoned device whose first zone wears out. It is optional, and
/// no part of the state that a log describes.
struct SuperblockRecord {
  std::span<const std::byte> bytes;
};

using Record = std::variant<PutRecord, DropRecord, CleanRecord, ContainerRecord, VolumeRecord,
                            UnbindRecord, IntentRecord, PolicyStateRecord, MarkRecord>;

/// log2 of the blocks in each write-intent region of a volume of this size.
unsigned intent_region_shift(Bytes volume_size);

/// Packs records into one page's payload. Records of one kind for consecutive slots share a head.
class PayloadBuilder {
 public:
  /// Room that is enough for any one record of a checkpoint about a slot or a container.
  static constexpr size_t kSmallRecordSize = 19;

  // Each returns false, and adds nothing, if the record does not fit.
  bool add(const PutRecord& record);
  bool add(const DropRecord& record);
  bool add(const CleanRecord& record);
  bool add(const ContainerRecord& record);
  bool add(const VolumeRecord& record);
  bool add(const UnbindRecord& record);
  bool add(const IntentRecord& record);
  bool add(const PolicyStateRecord& record);
  bool add(const MarkRecord& record);
  bool add(const SuperblockRecord& record);

  void clear() { size_ = run_length_ = 0; }
  [[nodiscard]] size_t room() const { return bytes_.size() - size_; }
  [[nodiscard]] std::span<const std::byte> payload() const { return {bytes_.data(), size_}; }

 private:
  std::optional<FieldWriter> begin_record(uint8_t type, size_t size);
  // These two leave `size` bytes to be taken.
  bool begin_run(uint8_t type, Slot slot, size_t size);
  bool extend_run(uint8_t type, Slot slot, size_t size);
  FieldWriter take(size_t size) {
    return FieldWriter({bytes_.data() + std::exchange(size_, size_ + size), size});
  }

  std::array<std::byte, kPagePayloadSize> bytes_{};
  size_t size_ = 0;
  size_t run_at_ = 0;  // The last record, if `run_length_` is not 0.
  uint16_t run_length_ = 0;
  uint64_t run_next_slot_ = 0;
};

/// Unpacks a payload, one slot at a time.
class PayloadParser {
 public:
  explicit PayloadParser(std::span<const std::byte> payload) : in_(payload) {}

  /// Nothing at the end, or at the first record that makes no sense.
  std::optional<Record> next();
  /// After next() has given a Put: takes the others of its run, which is far quicker than one by
  /// one.
  using PutRun = std::array<PutRecord, kPagePayloadSize / 12>;
  std::span<const PutRecord> rest_of_run(PutRun& room);
  /// The last one that next() has passed over. It has no bytes if there was none.
  [[nodiscard]] SuperblockRecord superblock() const { return superblock_; }
  [[nodiscard]] bool malformed() const { return malformed_ || in_.overran(); }

 private:
  Record next_of_run();
  PutRecord next_put();
  std::optional<Record> parse(uint8_t type);
  VolumeId parse_volume_id();
  VolumeRecord parse_volume(bool has_evidence);
  std::optional<Record> parse_mark(bool marked);

  FieldReader in_;
  SuperblockRecord superblock_;
  bool malformed_ = false;
  uint8_t run_type_ = 0;
  uint16_t run_left_ = 0;
  uint32_t run_slot_ = 0;
};

struct LogPage {
  PageHeader header;
  std::span<const std::byte> payload;
  bool repaired = false;
};

void encode_log_page(Page page, const PageHeader& header, std::span<const std::byte> payload);
/// Nothing, unless the page is a log page, intact or mended in place.
std::optional<LogPage> decode_log_page(Page page);

}  // namespace tenure
