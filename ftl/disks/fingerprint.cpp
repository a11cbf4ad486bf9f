#include "ftl/disks/fingerprint.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <vector>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/random.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"

namespace tenure {
namespace {

constexpr Bytes kHeadSample = 1_MiB + 128_KiB;  // Reaches into a first partition at 1 MiB.
constexpr Bytes kTailSample = 128_KiB;
constexpr uint64_t kSpreadSamples = 64;
constexpr std::array<std::byte, kBlockSize> kZeroBlock{};

std::vector<Extent> fingerprint_extents(Bytes size) {
  const Bytes tail = std::min(size, kTailSample);
  std::vector<Extent> extents = {{Offset{}, std::min(size, kHeadSample)},
                                 {Offset{} + (size - tail), tail}};
  const uint64_t stretch = size.count / kBlockSize / kSpreadSamples;
  for (uint64_t i = 0; i < kSpreadSamples && stretch > 0; ++i) {
    extents.push_back(
        {Offset{(i * stretch + mix64(i) % stretch) * kBlockSize}, blocks_to_bytes(1)});
  }
  return extents;
}

bool is_trusted_clean(const LogImage& image, VolumeId volume, Slot slot) {
  const BlockIndex::Entry& entry = image.index[slot];
  return entry.used() && !entry.dirty && entry.key().volume() == volume &&
         !image.in_doubt(entry.key());
}

std::vector<Slot> clean_samples(const LogImage& image, VolumeId volume) {
  const auto is_sample = [&](Slot slot) {
    return image.index[slot].valid == SectorMask::kAll && is_trusted_clean(image, volume, slot);
  };
  std::vector<Slot> samples;
  for (uint64_t block = 0; block < kHeadSample.count / kBlockSize; ++block) {
    const std::optional<Slot> slot = image.index.find(BlockKey(volume, block));
    if (slot && is_sample(*slot)) samples.push_back(*slot);
  }
  const uint64_t stretch = std::max<uint64_t>(1, image.index.slots() / kSpreadSamples);
  for (uint64_t at = 0; at < image.index.slots(); ++at) {
    if (!is_sample(Slot{} + at)) continue;
    samples.push_back(Slot{} + at);
    at += stretch - 1;
  }
  return samples;
}

/// Whether a block of the disk is the clean block. Its checksum alone cannot say; see
/// content_hash(). `cached` is what the slot reads as, which may be damaged.
bool is_as_cached(const BlockIndex::Entry& entry, std::span<std::byte, kBlockSize> on_disk,
                  std::span<const std::byte> cached) {
  zero_sectors(~entry.valid, on_disk);
  return crc32c(on_disk) == entry.value &&
         (std::memcmp(on_disk.data(), cached.data(), kBlockSize) == 0 ||
          crc32c(cached) != entry.value);
}

/// Compares blocks that are neighbours both on flash and on the disk. `buffer` has two for each.
Task<Likeness> compare_clean_run(Device& disk, const LogImage& image, Slot first,
                                 std::span<std::byte> buffer) {
  const std::span<std::byte> on_disk = buffer.first(buffer.size() / 2);
  const std::span<std::byte> cached = buffer.last(buffer.size() / 2);
  const Status status = co_await disk.read(image.index[first].key().offset(), on_disk);
  if (!status.ok()) co_return Likeness{.unreadable = on_disk.size() / kBlockSize};
  // If this fails, what the buffer holds fails its checksum.
  static_cast<void>(co_await image.flash->read(image.layout.slot_offset(first), cached));
  Likeness likeness;
  for (size_t at = 0; at < on_disk.size(); at += kBlockSize) {
    const auto block = on_disk.subspan(at).first<kBlockSize>();
    if (!is_as_cached(image.index[first + at / kBlockSize], block,
                      cached.subspan(at, kBlockSize))) {
      ++likeness.different;
      continue;
    }
    const bool blank = std::memcmp(block.data(), kZeroBlock.data(), kBlockSize) == 0;
    ++(blank ? likeness.blank : likeness.same);
  }
  co_return likeness;
}

Task<> check_clean_run(Device& disk, const LogImage& image, Slot first, BufferPool::Lease buffer,
                       CleanBlockCheck& check) {
  const Likeness likeness = co_await compare_clean_run(disk, image, first, buffer.span());
  check.differs |= likeness.different > 0;
  if (likeness.unreadable > 0) {
    check.unchecked_from = std::min(first, check.unchecked_from.value_or(first));
  }
}

DiskSigns::Host host_sign(const std::optional<WriteMark>& then,
                          const std::optional<WriteMark>& now) {
  using Host = DiskSigns::Host;
  if (!then || !now || then->scope != now->scope) return Host::kSilent;
  if (then->writes != now->writes) return Host::kWritten;
  if (then->touches != now->touches) return Host::kUnwritten;
  return Host::kUntouched;
}

}  // namespace

Task<std::optional<Fingerprint>> take_fingerprint(Device& disk, Bytes size) {
  if (!disk.info().holds_data) co_return std::nullopt;
  AlignedBuffer buffer(kHeadSample.count);
  Fingerprint fingerprint{.change_stamp = disk.change_stamp()};
  for (const Extent extent : fingerprint_extents(size)) {
    const std::span<std::byte> data = buffer.span().first(extent.length.count);
    const Status status = co_await disk.read(extent.offset, data);
    if (!status.ok()) co_return std::nullopt;
    fingerprint.checksum = crc32c(data, fingerprint.checksum);
  }
  co_return fingerprint;
}

void Likeness::count(uint32_t expected, std::optional<uint32_t> found) {
  static const uint32_t kOfZeroes = content_hash(kZeroBlock);
  if (!found) {
    ++unreadable;
  } else if (*found != expected) {
    ++different;
  } else {
    ++(expected == kOfZeroes ? blank : same);
  }
}

Likeness& Likeness::operator+=(const Likeness& other) {
  same += other.same;
  blank += other.blank;
  different += other.different;
  unreadable += other.unreadable;
  return *this;
}

Task<DiskSigns> read_signs(Device& disk, const VolumeRecord& record, const DiskEvidence& now) {
  using Host = DiskSigns::Host;
  const DeviceInfo& info = disk.info();
  const DiskEvidence then = DiskEvidence::decode(record.evidence);
  DiskSigns signs;
  for (const Landmark& landmark : then.landmarks) {
    std::optional<uint32_t> found = now.checksum_of(landmark.block);
    if (!found) found = co_await read_checksum(disk, landmark.block);
    if (landmark.checksum) signs.landmarks.count(*landmark.checksum, found);
  }
  if (then.uuid != 0 && now.uuid != 0) signs.same_uuid = then.uuid == now.uuid;

  // Growing a file changes its times, and none of its old contents.
  const bool asks_host =
      info.identity == record.identity && info.size < record.size + info.sector_size;
  if (asks_host) signs.host = host_sign(then.mark, co_await disk.write_mark());
  // A host that does not know which disk it has cannot know who else writes it.
  if (info.identity_is_hint && signs.host != Host::kWritten) signs.host = Host::kSilent;
  if (!record.fingerprint || info.size < record.size) co_return signs;
  const Fingerprint recorded = *record.fingerprint;
  const std::optional<Fingerprint> taken = co_await take_fingerprint(disk, record.size);
  if (!taken) co_return signs;
  signs.same_fingerprint = taken->checksum == recorded.checksum;
  // Version 1 has no write mark.
  if (asks_host && !then.mark && recorded.change_stamp != 0) {
    signs.host = taken->change_stamp == recorded.change_stamp ? Host::kUntouched : Host::kWritten;
  }
  co_return signs;
}

Task<Likeness> sample_clean_blocks(Device& disk, const LogImage& image, VolumeId volume) {
  Likeness likeness;
  const std::vector<Slot> samples = clean_samples(image, volume);
  AlignedBuffer buffer(2 * kBlockSize);
  for (const Slot slot : samples) {
    likeness += co_await compare_clean_run(disk, image, slot, buffer.span());
  }
  co_return likeness;
}

Task<CleanBlockCheck> check_clean_blocks(Loop& loop, Device& disk, const LogImage& image,
                                         VolumeId volume, Instant deadline) {
  constexpr size_t kRunsAtOnce = 16;
  constexpr uint64_t kLongestRun = 64;
  const uint64_t slots = image.index.slots();
  BufferPool buffers(loop, blocks_to_bytes(2 * std::min(kRunsAtOnce * kLongestRun, slots)));
  CleanBlockCheck check;
  TaskGroup runs(loop);
  for (uint64_t begin = 0, end = 1; begin < slots && !check.differs && !check.unchecked_from;
       begin = end++) {
    const Slot first = Slot{} + begin;
    if (!is_trusted_clean(image, volume, first)) continue;
    while (end % image.layout.slots_per_container() != 0 && end - begin < kLongestRun &&
           is_trusted_clean(image, volume, Slot{} + end) &&
           image.index[Slot{} + end].key() == image.index[first].key() + (end - begin)) {
      ++end;
    }
    co_await runs.wait_for_at_most(kRunsAtOnce - 1);
    if (loop.now() >= deadline) {
      check.unchecked_from = check.unchecked_from.value_or(first);
      break;
    }
    BufferPool::Lease buffer = co_await buffers.acquire(2 * (end - begin) * kBlockSize);
    runs.spawn(check_clean_run(disk, image, first, std::move(buffer), check));
  }
  co_await runs.wait_for_at_most(0);
  co_return check;
}

}  // namespace tenure
