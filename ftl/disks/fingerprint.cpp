#include "ftl/disks/fingerprint.h"

#include <algorithm>
#include <vector>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/random.h"

namespace tenure {
namespace {

constexpr Bytes kHeadSample = 1_MiB + 128_KiB;  // Reaches into a first partition at 1 MiB.
constexpr Bytes kTailSample = 128_KiB;
constexpr uint64_t kSpreadSamples = 64;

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

std::vector<Slot> clean_samples(const LogImage& image, VolumeId volume) {
  const auto is_trusted = [&](Slot slot) {
    const BlockIndex::Entry& entry = image.index[slot];
    return entry.valid == SectorMask::kAll && !entry.dirty && entry.key().volume() == volume &&
           !image.in_doubt(entry.key());
  };
  std::vector<Slot> samples;
  for (uint64_t block = 0; block < kHeadSample.count / kBlockSize; ++block) {
    const std::optional<Slot> slot = image.index.find(BlockKey(volume, block));
    if (slot && is_trusted(*slot)) samples.push_back(*slot);
  }
  const uint64_t stretch = std::max<uint64_t>(1, image.index.slots() / kSpreadSamples);
  for (uint64_t at = 0; at < image.index.slots(); ++at) {
    if (!is_trusted(Slot{} + at)) continue;
    samples.push_back(Slot{} + at);
    at += stretch - 1;
  }
  return samples;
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

Task<bool> disk_has_changed(Device& disk, const LogImage& image, VolumeRecord record,
                            bool trust_clean) {
  if (image.last.stopped && record.fingerprint) {
    const std::optional<Fingerprint> now = co_await take_fingerprint(disk, record.size);
    // Growing a file changes its stamp, and none of its old contents.
    const bool grew = disk.info().size >= record.size + disk.info().sector_size;
    if (now && (now->checksum != record.fingerprint->checksum ||
                (!grew && now->change_stamp != record.fingerprint->change_stamp))) {
      co_return true;
    }
    if (now && !grew) co_return false;
  }
  if (!trust_clean) co_return false;
  AlignedBuffer block(kBlockSize);
  for (const Slot slot : clean_samples(image, record.id)) {
    const Status status = co_await disk.read(image.index[slot].key().offset(), block.span());
    if (status.ok() && crc32c(block.span()) != image.index[slot].value) co_return true;
  }
  co_return false;
}

}  // namespace tenure
