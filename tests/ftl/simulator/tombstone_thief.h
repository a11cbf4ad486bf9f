#pragma once

#include "base/copy_bytes.h"
#include "base/large_array.h"
#include "ftl/format/log_format.h"
#include "io/device.h"

namespace tenure::testing {

/// Stands in front of a cache device and takes the Drop records out of each log page, as an engine
/// that forgot to log them would.
class TombstoneThief final : public Device {
 public:
  explicit TombstoneThief(Device& device) : device_(device) {}

  [[nodiscard]] const DeviceInfo& info() const override { return device_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return device_.read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    AlignedBuffer copy(data.size());
    copy_bytes(data, copy.span());
    for (size_t i = 0; i < data.size() / kBlockSize; ++i) rob(page_at(copy.span(), i));
    co_return co_await device_.write(offset, copy.span());
  }
  Task<Status> flush() override { return device_.flush(); }
  Task<Status> discard(Extent extent) override { return device_.discard(extent); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return device_.write_zeroes(extent, may_unmap);
  }
  Task<Status> reset_zone(Offset zone) override { return device_.reset_zone(zone); }
  Task<Status> finish_zone(Offset zone) override { return device_.finish_zone(zone); }
  Task<Status> check_zone(Offset zone) override { return device_.check_zone(zone); }
  Task<Result<Bytes>> zone_fill(Offset zone) override { return device_.zone_fill(zone); }

 private:
  static void rob(Page page) {
    const std::optional<LogPage> log_page = decode_log_page(page);
    if (!log_page) return;
    PayloadParser parser(log_page->payload);
    PayloadBuilder kept;
    while (const std::optional<Record> record = parser.next()) {
      if (std::holds_alternative<DropRecord>(*record)) continue;
      std::visit([&kept](const auto& each) { kept.add(each); }, *record);
    }
    encode_log_page(page, log_page->header, kept.payload());
  }

  Device& device_;
};

}  // namespace tenure::testing
