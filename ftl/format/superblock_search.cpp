#include "ftl/format/superblock_search.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "ftl/format/zone_scan.h"

namespace tenure {
namespace {

/// The superblock that a log page repeats, if any.
std::optional<Superblock> superblock_in(const LogPage& page, const DeviceInfo& device) {
  PayloadParser parser(page.payload);
  while (parser.next()) {
  }
  const std::span<const std::byte> fields = parser.superblock().bytes;
  if (fields.empty()) return std::nullopt;
  Result<Superblock> found = superblock_from_fields(fields, device);
  if (!found.ok() || found->id != page.header.cache) return std::nullopt;
  return *found;
}

/// Any worn zone may be of an earlier cache. A format has erased all others within its layout.
class SuperblockSearch {
 public:
  SuperblockSearch(Device& flash, Result<Superblock> first)
      : flash_(flash),
        first_(std::move(first)),
        geometry_(flash.info().zones.value_or(ZoneGeometry())),
        zones_(flash.info().size / geometry_.size) {
    Result<Layout> largest = Layout::fit(flash.info(), std::nullopt, std::nullopt);
    log_end_ = zone_at(1 + (largest.ok() ? largest->log_containers : zones_ / 50));
    if (first_.ok()) known_.emplace(first_->id, *first_);
  }

  Task<Result<Superblock>> run() {
    // Only a worn zone of the log can have a stand-in.
    for (uint64_t i = 1; i < zones_ && (zone_at(i) < log_end_ || !worn_.empty()); ++i) {
      TENURE_CO_TRY(look_into(zone_at(i)));
      if (traces_.empty() || proof_of(traces_.back()) != Proof::kSoundLogZone) continue;
      if (known_.contains(traces_.back().cache)) co_return known_.at(traces_.back().cache);
    }
    const auto best =
        std::ranges::min_element(traces_, {}, [this](const Trace& each) { return proof_of(each); });
    const bool has_log = best != traces_.end() && proof_of(*best) != Proof::kNone;
    if (has_log && known_.contains(best->cache)) co_return known_.at(best->cache);
    if (!has_log && first_.status().code() != kWornZone) co_return first_;
    co_return Status(
        kWornZone,
        fmt::format("the first zone of {} is worn out, and no copy of its cache's superblock can "
                    "be read: format it again, which loses any dirty data",
                    flash_.info().name));
  }

 private:
  /// A log page that a zone holds.
  struct Trace {
    Offset zone;
    CacheId cache{};
    uint64_t page = 0;
  };
  /// What shows that a trace is of the latest cache, strongest first. Every log begins in its first
  /// zone, so a stand-in for that is no older than what the zone holds.
  enum class Proof : uint8_t {
    kSoundLogZone,
    kSoundStandIn,
    kSoundStandInForFirst,
    kWornStandInForFirst,
    kWornLogZone,
    kNone
  };

  [[nodiscard]] Offset zone_at(uint64_t index) const { return Offset{} + geometry_.size * index; }

  [[nodiscard]] static Offset home_of(const Trace& trace, const Layout& layout) {
    return layout.page_offset(trace.page - trace.page % layout.slots_per_container());
  }

  [[nodiscard]] bool is_in_place(const Trace& trace, const Layout& layout) const {
    const Offset home = home_of(trace, layout);
    return trace.zone == home ||
           (worn_.contains(home) && trace.zone >= layout.container_offset(ContainerId{}) &&
            trace.zone.value < layout.device_size().count);
  }

  [[nodiscard]] Proof proof_of(const Trace& trace) const {
    const bool is_worn = worn_.contains(trace.zone);
    if (!is_worn && trace.zone < log_end_) return Proof::kSoundLogZone;
    const auto own = known_.find(trace.cache);
    if (own == known_.end() || home_of(trace, own->second.layout) == trace.zone)
      return trace.zone < log_end_ ? Proof::kWornLogZone : Proof::kNone;
    if (!is_in_place(trace, own->second.layout)) return Proof::kNone;
    const auto covers_it = [&](const auto& each) {
      return trace.zone.value < each.second.layout.device_size().count;
    };
    if (!is_worn && std::ranges::all_of(known_, covers_it)) return Proof::kSoundStandIn;
    if (home_of(trace, own->second.layout) != zone_at(1)) return Proof::kNone;
    return is_worn ? Proof::kWornStandInForFirst : Proof::kSoundStandInForFirst;
  }

  Task<Status> look_into(Offset zone) {
    const Status health = co_await flash_.check_zone(zone);
    if (!health.ok() && health.code() != kWornZone) co_return health;
    if (!health.ok()) worn_.insert(zone);
    Result<Bytes> fill = co_await flash_.zone_fill(zone);
    if (!fill.ok() && fill.status().code() != kWornZone) co_return fill.status();
    ZoneScan scan(flash_, zone, fill.ok() ? *fill : 0_B);
    std::optional<Trace> trace;
    while (!scan.is_in_data() && !(trace && known_.contains(trace->cache))) {
      if (!co_await scan.next()) break;
      const std::optional<LogPage>& page = scan.log_page();
      if (!page || page->header.number % (geometry_.capacity.count / kBlockSize) != scan.index())
        continue;
      trace = Trace{zone, page->header.cache, page->header.number};
      const std::optional<Superblock> copy = superblock_in(*page, flash_.info());
      if (copy && is_in_place(*trace, copy->layout)) known_.emplace(copy->id, *copy);
    }
    if (trace) traces_.push_back(*trace);
    co_return Status();
  }

  Device& flash_;
  Result<Superblock> first_;
  ZoneGeometry geometry_;
  uint64_t zones_;
  Offset log_end_;  // Of the largest cache that fits.
  std::set<Offset> worn_;
  std::map<CacheId, Superblock> known_;
  std::vector<Trace> traces_;  // In the order of their zones.
};

}  // namespace

Task<Result<Superblock>> search_for_superblock(Device& flash, Result<Superblock> first) {
  SuperblockSearch search(flash, std::move(first));
  co_return co_await search.run();
}

}  // namespace tenure
