#include "io/export_samples.h"

#include <algorithm>
#include <cerrno>
#include <span>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/random.h"

namespace tenure {

ExportSamples::Ticket ExportSamples::begin(const NbdOperation& operation) {
  if (operation.changes()) {
    ++changes_begun_;
    forget(operation.extent);
  }
  return {changes_begun_, changes_ended_, changes_flushed_ == changes_begun_};
}

void ExportSamples::end(const NbdOperation& operation, Ticket ticket, bool succeeded, bool caches) {
  using Kind = NbdOperation::Kind;
  if (operation.changes()) {
    ++changes_ended_;
    if (!caches) changes_flushed_ = changes_ended_;
    forget(operation.extent);
  }
  if (operation.kind == Kind::kFlush && !succeeded) forget_unflushed();
  if (!succeeded) return;
  if (operation.kind == Kind::kFlush) {
    changes_flushed_ = std::max(changes_flushed_, ticket.changes_ended);
  } else if (operation.kind == Kind::kWrite) {
    remember(operation, changes_ended_);
  } else if (operation.kind == Kind::kRead && ticket.all_durable &&
             ticket.changes_begun == changes_begun_) {
    remember(operation, 0);
  }
}

void ExportSamples::forget(Extent extent) {
  for (Sample& sample : samples_) {
    if (sample.extent.overlaps(extent)) sample = {};
  }
}

void ExportSamples::forget_unflushed() {
  for (Sample& sample : samples_) {
    if (sample.needs_flushed > changes_flushed_) sample = {};
  }
}

void ExportSamples::remember(const NbdOperation& operation, uint64_t needs_flushed) {
  const Extent extent{operation.extent.offset,
                      std::min(operation.extent.length, Bytes{kBlockSize})};
  const size_t place = 1 + mix64(extent.offset.value) % kEachKind;
  Sample& sample =
      samples_[extent.offset == Offset{} ? 0 : place + (needs_flushed > 0 ? kEachKind : 0)];

  const std::span<const std::byte> data(operation.data, extent.length.count);
  const bool blank = std::ranges::all_of(data, [](std::byte each) { return each == std::byte{0}; });
  if (blank && !sample.blank && sample.extent.length > 0_B) return;
  sample = {extent, content_hash(data), blank, needs_flushed};
}

Task<Status> ExportSamples::check(NbdLink& link, bool grown) {
  const Bytes block = link.traits().block_size;
  AlignedBuffer buffer(std::max(block, 4_KiB).count);
  bool proven = !grown;
  for (const Sample sample : samples_) {
    if (sample.extent.length == 0_B) continue;
    const Extent extent{sample.extent.offset, std::max(sample.extent.length, block)};
    const NbdOperation read{NbdOperation::Kind::kRead, extent, buffer.span().data()};
    const int error = co_await link.perform(read);
    if (error != 0) co_return Status::from_errno(error, "it cannot be read");
    if (content_hash(buffer.span().first(sample.extent.length.count)) != sample.checksum) {
      co_return Status(ENXIO,
                       "it does not hold what it held, so it is another disk or was changed");
    }
    proven |= !sample.blank;
  }
  co_return proven ? Status()
                   : Status(ENXIO, "it is larger, and nothing shows that it is the same");
}

}  // namespace tenure
