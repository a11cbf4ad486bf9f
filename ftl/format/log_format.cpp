#include "ftl/format/log_format.h"

#include <algorithm>
#include <bit>

namespace tenure {
namespace {

constexpr uint64_t kLogMagic = 0x474c'4552'554e'4554;  // "TENURELG"
constexpr uint64_t kDirtyKeyBit = uint64_t{1} << 63U;
constexpr uint64_t kUnflushedKeyBit = uint64_t{1} << 62U;
constexpr uint32_t kStoppedFlag = 1;
constexpr uint32_t kUnflushedDataFlag = 2;
constexpr size_t kRunHeadSize = 6;
constexpr size_t kPutEntrySize = 12;
constexpr size_t kIntentMapSize = kIntentRegions / 8;
constexpr unsigned kHasFingerprint = 1;
constexpr unsigned kHasLargeSectors = 2;
// Far beyond any real log, and low enough that no sum of page numbers or epochs wraps.
constexpr uint64_t kMaxPageNumber = uint64_t{1} << 62U;

enum RecordType : uint8_t {
  kPutType = 1,
  kDropType,
  kCleanType,
  kContainerType,
  kVolumeV1Type,
  kUnbindType,
  kIntentType,
  kPolicyStateType,
  kVolumeType,
  kMarkType,
  kUnmarkType,
  kFirstOptionalType = 128,  // From here on a record has a length, and may be skipped.
  kSuperblockType = kFirstOptionalType,
};

bool makes_sense(const PageHeader& header) {
  return header.number < kMaxPageNumber && header.epoch < kMaxPageNumber &&
         header.group_index < header.group_size && header.group_size <= kMaxGroupPages &&
         header.group_index <= header.number && header.previous_end <= header.group_begin() &&
         header.checkpoint.tail <= header.checkpoint.start &&
         header.checkpoint.start <= header.number;
}

}  // namespace

unsigned intent_region_shift(Bytes volume_size) {
  constexpr unsigned kSmallestRegionShift = 8;  // 1 MiB
  const uint64_t last_block = volume_size.count == 0 ? 0 : (volume_size.count - 1) / kBlockSize;
  return std::max(kSmallestRegionShift,
                  static_cast<unsigned>(std::bit_width(last_block / kIntentRegions)));
}

std::optional<FieldWriter> PayloadBuilder::begin_record(uint8_t type, size_t size) {
  if (1 + size > room()) return std::nullopt;
  run_length_ = 0;
  take(1).put(type);
  return take(size);
}

bool PayloadBuilder::begin_run(uint8_t type, Slot slot, size_t size) {
  if (1 + kRunHeadSize + size > room()) return false;
  run_at_ = size_;
  run_length_ = 0;
  FieldWriter head = take(1 + kRunHeadSize);
  head.put(type);
  head.put(raw(slot));
  return true;
}

inline bool PayloadBuilder::extend_run(uint8_t type, Slot slot, size_t size) {
  const bool continues = run_length_ != 0 && run_length_ != UINT16_MAX &&
                         bytes_[run_at_] == std::byte{type} && raw(slot) == run_next_slot_;
  if (continues ? size > room() : !begin_run(type, slot, size)) return false;
  FieldWriter({&bytes_[run_at_ + 1 + sizeof(Slot)], sizeof run_length_}).put(++run_length_);
  run_next_slot_ = uint64_t{raw(slot)} + 1;
  return true;
}

bool PayloadBuilder::add(const PutRecord& record) {
  const size_t size = kPutEntrySize + (record.unflushed ? sizeof *record.unflushed : 0);
  if (!extend_run(kPutType, record.slot, size)) return false;
  FieldWriter out = take(size);
  out.put(record.key.bits() | uint64_t{raw(~record.valid)} << BlockKey::kBits |
          (record.unflushed ? kUnflushedKeyBit : 0) | (record.dirty ? kDirtyKeyBit : 0));
  out.put(record.checksum);
  if (record.unflushed) out.put(*record.unflushed);
  return true;
}

bool PayloadBuilder::add(const DropRecord& record) { return extend_run(kDropType, record.slot, 0); }

bool PayloadBuilder::add(const CleanRecord& record) {
  return extend_run(kCleanType, record.slot, 0);
}

bool PayloadBuilder::add(const ContainerRecord& record) {
  std::optional<FieldWriter> out = begin_record(kContainerType, 16);
  if (!out) return false;
  out->put(raw(record.id));
  out->put(record.erase_count);
  out->put(record.sequence);
  return true;
}

bool PayloadBuilder::add(const VolumeRecord& record) {
  std::optional<FieldWriter> out =
      begin_record(kVolumeType, 28 + record.evidence.size() + record.name.size() +
                                    record.identity.size() + kIntentMapSize);
  if (!out) return false;
  const Fingerprint fingerprint = record.fingerprint.value_or(Fingerprint());
  out->put(static_cast<uint8_t>(raw(record.id)));
  out->put(record.size.count);
  out->put(static_cast<uint8_t>((record.fingerprint ? kHasFingerprint : 0U) |
                                (record.sector_size == 4_KiB ? kHasLargeSectors : 0U)));
  out->put(fingerprint.checksum);
  out->put(fingerprint.change_stamp);
  out->put_text(record.name);
  out->put_text(record.identity);
  std::array<std::byte, kIntentMapSize> map{};
  for (size_t region = 0; region < kIntentRegions; ++region) {
    if (record.intents[region]) map[region / 8] |= std::byte{1} << (region % 8);
  }
  out->put_bytes(map);
  out->put_sized(record.evidence);
  return true;
}

bool PayloadBuilder::add(const UnbindRecord& record) {
  std::optional<FieldWriter> out = begin_record(kUnbindType, 1);
  if (!out) return false;
  out->put(static_cast<uint8_t>(raw(record.id)));
  return true;
}

bool PayloadBuilder::add(const IntentRecord& record) {
  std::optional<FieldWriter> out = begin_record(kIntentType, 4);
  if (!out) return false;
  out->put(static_cast<uint8_t>(raw(record.volume)));
  out->put(record.region);
  out->put(static_cast<uint8_t>(record.marked));
  return true;
}

bool PayloadBuilder::add(const PolicyStateRecord& record) {
  std::optional<FieldWriter> out = begin_record(kPolicyStateType, 6 + record.bytes.size());
  if (!out) return false;
  out->put(record.offset);
  out->put_sized(record.bytes);
  return true;
}

bool PayloadBuilder::add(const MarkRecord& record) {
  std::optional<FieldWriter> out = begin_record(record.marked ? kMarkType : kUnmarkType, 12);
  if (!out) return false;
  out->put(record.first.bits());
  out->put(record.count);
  return true;
}

bool PayloadBuilder::add(const SuperblockRecord& record) {
  std::optional<FieldWriter> out = begin_record(kSuperblockType, 2 + record.bytes.size());
  if (!out) return false;
  out->put_sized(record.bytes);
  return true;
}

std::optional<Record> PayloadParser::next() {
  while (run_left_ == 0 && in_.peek() >= kFirstOptionalType) {
    const auto type = in_.get<uint8_t>();
    const std::span<const std::byte> bytes = in_.get_sized();
    if (type == kSuperblockType) superblock_ = {bytes};
  }
  if (malformed() || (run_left_ == 0 && in_.empty())) return std::nullopt;
  std::optional<Record> record = run_left_ > 0 ? next_of_run() : parse(in_.get<uint8_t>());
  if (!record) malformed_ = true;
  if (malformed()) return std::nullopt;
  return record;
}

std::span<const PutRecord> PayloadParser::rest_of_run(PutRun& room) {
  size_t count = 0;
  while (run_left_ > 0 && count < room.size()) {
    room[count] = next_put();
    if (malformed()) break;
    ++count;
  }
  return std::span(room).first(count);
}

Record PayloadParser::next_of_run() {
  if (run_type_ == kPutType) return next_put();
  const Slot slot{run_slot_++};
  --run_left_;
  if (run_type_ == kDropType) return DropRecord{slot};
  return CleanRecord{slot};
}

inline PutRecord PayloadParser::next_put() {
  const Slot slot{run_slot_++};
  --run_left_;
  const auto word = in_.get<uint64_t>();
  PutRecord put{.slot = slot,
                .key = BlockKey::from_bits(word),
                .dirty = (word & kDirtyKeyBit) != 0,
                .checksum = in_.get<uint32_t>(),
                .valid = ~SectorMask{static_cast<uint8_t>(word >> BlockKey::kBits)}};
  if ((word & kUnflushedKeyBit) != 0) put.unflushed = in_.get<uint32_t>();
  malformed_ |= put.valid == SectorMask::kNone;
  return put;
}

std::optional<Record> PayloadParser::parse(uint8_t type) {
  switch (type) {
    case kPutType:
    case kDropType:
    case kCleanType:
      run_type_ = type;
      run_slot_ = in_.get<uint32_t>();
      run_left_ = in_.get<uint16_t>();
      if (run_left_ == 0) return std::nullopt;
      return next_of_run();
    case kContainerType:
      return ContainerRecord{ContainerId{in_.get<uint32_t>()}, in_.get<uint32_t>(),
                             in_.get<uint64_t>()};
    case kVolumeV1Type:
    case kVolumeType:
      return parse_volume(type == kVolumeType);
    case kMarkType:
    case kUnmarkType:
      return parse_mark(type == kMarkType);
    case kUnbindType:
      return UnbindRecord{parse_volume_id()};
    case kIntentType: {
      const IntentRecord intent{parse_volume_id(), in_.get<uint16_t>(), in_.get<uint8_t>() != 0};
      if (intent.region >= kIntentRegions) return std::nullopt;
      return intent;
    }
    case kPolicyStateType:
      return PolicyStateRecord{in_.get<uint32_t>(), in_.get_sized()};
    default:
      return std::nullopt;
  }
}

VolumeId PayloadParser::parse_volume_id() {
  const auto id = in_.get<uint8_t>();
  malformed_ |= id >= kMaxVolumes;
  return VolumeId{id};
}

std::optional<Record> PayloadParser::parse_mark(bool marked) {
  const MarkRecord mark{BlockKey::from_bits(in_.get<uint64_t>()), in_.get<uint32_t>(), marked};
  if (mark.count == 0 || (mark.first + (mark.count - 1)).volume() != mark.first.volume())
    return std::nullopt;
  return mark;
}

VolumeRecord PayloadParser::parse_volume(bool has_evidence) {
  VolumeRecord volume;
  volume.id = parse_volume_id();
  volume.size = Bytes{in_.get<uint64_t>()};
  const auto flags = in_.get<uint8_t>();
  volume.sector_size = (flags & kHasLargeSectors) != 0 ? 4_KiB : 512_B;
  const Fingerprint fingerprint{in_.get<uint32_t>(), in_.get<uint64_t>()};
  if ((flags & kHasFingerprint) != 0) volume.fingerprint = fingerprint;
  volume.name = in_.get_text();
  volume.identity = in_.get_text();
  const std::span<const std::byte> map = in_.get_bytes(kIntentMapSize);
  for (size_t region = 0; region < map.size() * 8; ++region) {
    volume.intents[region] = (map[region / 8] >> (region % 8) & std::byte{1}) != std::byte{0};
  }
  if (has_evidence) {
    const std::span<const std::byte> evidence = in_.get_sized();
    volume.evidence.assign(evidence.begin(), evidence.end());
  }
  malformed_ |= volume.evidence.size() > kMaxEvidenceSize ||
                volume.size > BlockKey::kMaxVolumeSize || volume.name.size() > kMaxNameSize ||
                volume.identity.size() > kMaxIdentitySize;
  return volume;
}

void encode_log_page(Page page, const PageHeader& header, std::span<const std::byte> payload) {
  std::ranges::fill(page, std::byte{0});
  FieldWriter out(page.first(kPageBodySize));
  out.put(kLogMagic);
  out.put(raw(header.cache));
  out.put(header.number);
  out.put(header.epoch);
  out.put(header.previous_end);
  out.put(header.checkpoint.tail);
  out.put(header.checkpoint.start);
  out.put(header.checkpoint.cursor);
  out.put(header.lifetime_written.count);
  out.put(header.budget_balance);
  out.put(int64_t{header.written_at.time_since_epoch().count()});
  out.put(header.group_index);
  out.put(header.group_size);
  out.put((header.stopped ? kStoppedFlag : 0) |
          (header.has_unflushed_data ? kUnflushedDataFlag : 0));
  out.put_sized(payload);
  protect_page(page);
}

std::optional<LogPage> decode_log_page(Page page) {
  const PageState state = repair_page(page);
  FieldReader in(page.first(kPageBodySize));
  if (state == PageState::kInvalid || in.get<uint64_t>() != kLogMagic) return std::nullopt;
  PageHeader header;
  header.cache = CacheId{in.get<uint64_t>()};
  header.number = in.get<uint64_t>();
  header.epoch = in.get<uint64_t>();
  header.previous_end = in.get<uint64_t>();
  header.checkpoint = {in.get<uint64_t>(), in.get<uint64_t>(), in.get<uint64_t>()};
  header.lifetime_written = Bytes{in.get<uint64_t>()};
  header.budget_balance = in.get<int64_t>();
  header.written_at = WallTime(Duration(std::max<int64_t>(0, in.get<int64_t>())));
  header.group_index = in.get<uint8_t>();
  header.group_size = in.get<uint8_t>();
  const auto flags = in.get<uint32_t>();
  header.stopped = (flags & kStoppedFlag) != 0;
  header.has_unflushed_data = (flags & kUnflushedDataFlag) != 0;
  const std::span<const std::byte> payload = in.get_sized();
  if (in.overran() || !makes_sense(header)) return std::nullopt;
  return LogPage{header, payload, state == PageState::kRepaired};
}

}  // namespace tenure
