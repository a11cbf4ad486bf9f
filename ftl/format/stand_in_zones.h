#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <tuple>
#include <vector>

#include "ftl/format/layout.h"
#include "ftl/format/page.h"
#include "io/device.h"

namespace tenure {

/// A zoned cache device on which a data zone takes the place of each log zone that has worn out.
/// That data zone then fails with kWornZone, as if it were the worn one.
///
/// Nothing records the exchange: the drive knows its worn zones, and a log page says where in the
/// ring it belongs. The log's zones take one write or zone command at a time.
class StandInZones final : public Device {
 public:
  StandInZones(Device& flash, CacheId id, const Layout& layout)
      : flash_(flash), id_(id), layout_(layout) {}

  /// Finds the stand-ins of earlier starts. It writes nothing, and reads nothing from a drive whose
  /// log zones are sound. An offline zone that has no stand-in then shows as empty, and the pages
  /// of a read-only one that could not be read show as zeroes from then on.
  Task<Status> find();
  /// Whether wear may hide pages from find() in the zones of the log's `end` and of its
  /// `next_page`.
  [[nodiscard]] bool may_hide_pages(uint64_t end, uint64_t next_page) const;
  /// Finishes the copies that a crash left incomplete, so that no stream goes on in one.
  Task<Status> close_rivals();

  /// Gives up a container whose loss would cost no dirty data, and never the same one twice.
  std::function<Task<std::optional<ContainerId>>()> donor;

  [[nodiscard]] const DeviceInfo& info() const override { return flash_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return append(offset, data, 0);
  }
  Task<Status> append(Offset offset, std::span<const std::byte> data, uint8_t placement) override;
  Task<Status> flush() override { return flash_.flush(); }
  Task<Status> discard(Extent /*extent*/) override { co_return Status(); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Status> reset_zone(Offset zone) override;
  Task<Status> finish_zone(Offset zone) override;
  Task<Result<Bytes>> zone_fill(Offset zone) override;

 private:
  /// Where a worn log zone's pages are.
  struct Place {
    Offset zone;
    /// For a place that is worn too: how far its pages go, which the drive no longer says.
    std::optional<Bytes> worn_fill;
    /// The epoch and number of its newest page, and how many it has. The highest is the true one.
    std::tuple<uint64_t, uint64_t, uint64_t> rank;
    bool is_offline = false;
  };

  [[nodiscard]] Offset zone_of(Offset offset) const;
  [[nodiscard]] bool is_log(Offset offset) const;
  [[nodiscard]] bool is_lent(Offset offset) const;
  [[nodiscard]] Offset translate(Offset offset) const;
  [[nodiscard]] Status lent() const;

  /// The log zone whose pages a data zone holds, if any.
  Task<Result<std::optional<Offset>>> probe(Offset zone);
  Task<Status> weigh(Offset log_zone, Offset zone);
  /// Gives zeroes for the pages in `unreadable_`, and fails if any other cannot be read.
  Task<Status> salvage(Offset offset, std::span<std::byte> pages);
  Task<Status> append_to_log(Offset offset, std::span<const std::byte> data);
  /// Gives the zone a new place, with a copy of its first `kept` bytes.
  Task<Status> move(Offset log_zone, Bytes kept);
  Task<Status> copy(Offset from, Offset to, Bytes size);

  Device& flash_;
  CacheId id_;
  Layout layout_;
  std::map<Offset, Place> places_;   // By worn log zone.
  std::vector<Offset> candidates_;   // The data zones in which find() saw pages of those.
  std::set<Offset> unreadable_;      // The pages of worn zones that find() could not read.
  std::set<Offset> doubtful_;        // Where in the log those belong.
  bool has_illegible_zone_ = false;  // A worn data zone, which may have been a stand-in.
};

}  // namespace tenure
