#include "ftl/ssd/flash.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/checksum.h"
#include "base/log.h"

namespace tenure {

Flash::Flash(Loop& loop, Device& device, bool trim, std::function<void()> on_failure)
    : device_(device),
      holds_data_(device.info().holds_data),
      trim_(trim),
      on_failure_(std::move(on_failure)),
      flushes_(loop, device) {}

Task<Status> Flash::read(Offset offset, std::span<std::byte> data) {
  // A few bad sectors are survivable. This many errors with no success between them are not.
  constexpr uint32_t kDeadAfter = 64;
  Status status = co_await device_.read(offset, data);
  if (status.ok()) {
    counters.read += Bytes{data.size()};
    failed_reads_in_a_row_ = 0;
  } else {
    ++counters.io_errors;
    if (status.code() != kWornZone && ++failed_reads_in_a_row_ >= kDeadAfter) fail(status);
  }
  co_return status;
}

Task<Status> Flash::append(Offset offset, std::span<const std::byte> data,
                           std::optional<Stream> stream) {
  if (failed()) co_return failure_;
  co_return note(co_await device_.append(offset, data, stream ? raw(*stream) + 1 : 0));
}

Task<bool> Flash::repair(Offset offset, std::span<std::byte> block, uint32_t checksum) {
  for (size_t copy = 0; copy < device_.copies() && device_.copies() > 1; ++copy) {
    const Status status = co_await device_.read_copy(copy, offset, block);
    if (!status.ok() || crc32c(block) != checksum) continue;
    // The good copy gets the bytes that it has, so a crash in this write cannot harm it.
    if (!failed() && note(co_await device_.write(offset, block)).ok()) ++counters.repaired_blocks;
    co_return true;
  }
  co_return false;
}

Task<Status> Flash::flush() {
  if (failed()) co_return failure_;
  co_return note(co_await flushes_.flush(0));
}

Instant Flash::rested_at() const {
  constexpr int kRestPerFlushTime = 200;
  constexpr Duration kLongestRest = std::chrono::milliseconds(500);
  return flushes_.last_ended() + std::min(kRestPerFlushTime * flushes_.last_took(), kLongestRest);
}

Task<Status> Flash::erase(Extent container) {
  if (failed()) co_return failure_;
  if (zoned()) {
    const Status reset = note(co_await device_.reset_zone(container.offset));
    if (!reset.ok()) co_return reset;
    counters.trimmed += container.length;
  } else if (trim_) {
    const Status trimmed = co_await device_.discard(container);
    if (trimmed.ok()) {
      counters.trimmed += container.length;
    } else {
      ++counters.io_errors;  // TRIM is a hint, and the container is as usable without it.
    }
  }
  co_return failure_;
}

Status Flash::note(const Status& status) {
  if (status.code() == kWornZone && !failed()) return status;
  if (!status.ok()) {
    ++counters.io_errors;
    fail(status);
  }
  return failure_;
}

void Flash::fail(const Status& cause) {
  if (failed()) return;
  failure_ = Status(
      EIO, fmt::format("the cache device {} failed ({})", device_.info().name, cause.message()));
  log_error("{}; it is out of service until a restart, and I/O goes to the disks",
            failure_.message());
  on_failure_();
}

}  // namespace tenure
