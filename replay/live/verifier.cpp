#include "replay/live/verifier.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <random>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/random.h"
#include "io/task_group.h"
#include "replay/live/pattern.h"

namespace tenure {
namespace {

constexpr Bytes kPreparedPiece = 256_KiB;
constexpr size_t kPreparingTasks = 16;

uint32_t sector_checksum(std::span<const std::byte> data) {
  return std::max(crc32c(data.first(kSectorSize)), 1U);
}

Extent intersection(Extent a, Extent b) {
  const Offset first = std::max(a.offset, b.offset);
  return {first, std::min(a.end(), b.end()) - first};
}

}  // namespace

// Versions start at random, so that what an earlier run left cannot pass for this run's writes.
Verifier::Verifier(const Trace& trace)
    : read_(trace, TouchedRanges::Of::kReads, Bytes{kBlockSize}),
      checksums_(read_.total().count / kSectorSize),
      version_(mix64(std::random_device()())) {}

Task<Status> Verifier::prepare(Loop& loop, Device& disk, Start start) {
  TaskGroup tasks(loop);
  for (size_t i = 0; i < kPreparingTasks; ++i) tasks.spawn(prepare_pieces(disk, start));
  TENURE_CO_TRY(tasks.join());
  if (start == Start::kStamp) TENURE_CO_TRY(disk.flush());
  co_return Status();
}

Task<Status> Verifier::prepare_pieces(Device& disk, Start start) {
  AlignedBuffer buffer(kPreparedPiece.count);
  while (next_range_ < read_.ranges().size()) {
    const Extent range = read_.ranges()[next_range_];
    const Offset offset = range.offset + next_in_range_;
    const Bytes length = std::min(kPreparedPiece, range.length - next_in_range_);
    next_in_range_ = (next_in_range_ + length) % range.length;
    if (next_in_range_ == 0_B) ++next_range_;

    const std::span<std::byte> data = buffer.span().first(length.count);
    if (start == Start::kStamp) {
      write(offset, data);
      TENURE_CO_TRY(disk.write(offset, data));
    } else {
      TENURE_CO_TRY(disk.read(offset, data));
      expect(offset, data);
    }
  }
  co_return Status();
}

size_t Verifier::index_of(Offset offset) const { return read_.packed(offset).value / kSectorSize; }

void Verifier::expect(Offset offset, std::span<const std::byte> data) {
  const Extent whole{offset, Bytes{data.size()}};
  for (const Extent range : read_.overlapping(whole)) {
    const Extent part = intersection(range, whole);
    size_t index = index_of(part.offset);
    for (Offset at = part.offset; at < part.end(); at += Bytes{kSectorSize}) {
      checksums_[index++] = sector_checksum(data.subspan((at - offset).count));
    }
  }
}

void Verifier::write(Offset offset, std::span<std::byte> data) {
  fill_pattern(data, offset, ++version_);
  expect(offset, data);
}

void Verifier::discard(Extent extent) {
  const size_t first = index_of(extent.offset);
  std::ranges::fill(std::span(checksums_).subspan(first, index_of(extent.end()) - first), 0);
}

Status Verifier::check(Offset offset, std::span<const std::byte> data) {
  size_t index = index_of(offset);
  for (size_t at = 0; at < data.size(); at += kSectorSize) {
    const uint32_t found = sector_checksum(data.subspan(at));
    uint32_t& expected = checksums_.at(index++);
    if (expected == 0) expected = found;
    if (found == expected) continue;
    return {EILSEQ, fmt::format("verification failed: the sector at byte {} does not hold what was "
                                "last written there (in a read of {} bytes at byte {})",
                                offset.value + at, data.size(), offset.value)};
  }
  return {};
}

}  // namespace tenure
