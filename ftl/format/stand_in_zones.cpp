#include "ftl/format/stand_in_zones.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/large_array.h"
#include "base/log.h"
#include "ftl/format/log_format.h"
#include "ftl/format/zone_scan.h"

namespace tenure {
namespace {

constexpr Bytes kStandInStep = 256_KiB;

Task<Status> end_with(Status status) { co_return status; }

}  // namespace

Offset StandInZones::zone_of(Offset offset) const {
  return Offset{offset.value - offset.value % layout_.container_stride.count};
}

bool StandInZones::is_log(Offset offset) const {
  return offset >= layout_.page_offset(0) && offset < layout_.container_offset(ContainerId{});
}

bool StandInZones::is_lent(Offset offset) const {
  return !is_log(offset) && std::ranges::any_of(places_, [&](const auto& each) {
    return each.second.zone == zone_of(offset);
  });
}

Offset StandInZones::translate(Offset offset) const {
  if (!is_log(offset)) return offset;
  const auto place = places_.find(zone_of(offset));
  return place == places_.end() ? offset : place->second.zone + (offset - place->first);
}

Status StandInZones::lent() const {
  return {kWornZone, fmt::format("a zone of {} stands in for a worn one of the log", info().name)};
}

Task<Status> StandInZones::find() {
  for (uint64_t page = 0; page < layout_.log_pages(); page += layout_.slots_per_container()) {
    const Offset zone = layout_.page_offset(page);
    const Status health = co_await flash_.check_zone(zone);
    if (health.ok()) continue;
    if (health.code() != kWornZone) co_return health;
    places_[zone] = {.zone = zone, .worn_fill = 0_B};
    TENURE_CO_TRY(weigh(zone, zone));
  }
  for (uint32_t i = 0; i < layout_.data_containers && !places_.empty(); ++i) {
    const Offset zone = layout_.container_offset(ContainerId{i});
    Result<std::optional<Offset>> log_zone = co_await probe(zone);
    if (!log_zone.ok()) co_return log_zone.status();
    const std::optional<Offset> stands_for = *log_zone;
    if (!stands_for || !places_.contains(*stands_for)) continue;
    candidates_.push_back(zone);
    TENURE_CO_TRY(weigh(*stands_for, zone));
  }
  co_return Status();
}

// A sound place was written after all its worn rivals, so only a worn one leaves doubt.
bool StandInZones::may_hide_pages(uint64_t end, uint64_t next_page) const {
  const uint64_t per_zone = layout_.slots_per_container();
  for (uint64_t page = end; page / per_zone <= next_page / per_zone; ++page) {
    const Offset offset = layout_.page_offset(page);
    const auto place = places_.find(zone_of(offset));
    if (place == places_.end() || !place->second.worn_fill) continue;
    if (place->second.is_offline || has_illegible_zone_ || doubtful_.contains(offset)) return true;
  }
  return false;
}

// A zone that cannot be read may be the stand-in, and to go on without it would lose the log's end.
Task<Result<std::optional<Offset>>> StandInZones::probe(Offset zone) {
  // A device that fails this often is not asked for the rest of the zone.
  constexpr uint64_t kMostFailures = 256;
  Result<Bytes> fill = co_await flash_.zone_fill(zone);
  Status unread = fill.status();
  uint64_t failures = 0;
  ZoneScan scan(flash_, zone, fill.ok() ? *fill : 0_B);
  while (!scan.is_in_data() && failures < kMostFailures) {
    if (!co_await scan.next()) break;
    const std::optional<LogPage>& page = scan.log_page();
    if (page && page->header.cache == id_ &&
        page->header.number % layout_.slots_per_container() == scan.index())
      co_return std::optional(zone_of(layout_.page_offset(page->header.number)));
    if (scan.read_status().ok()) continue;
    unread = scan.read_status();
    failures += unread.code() == kWornZone ? 0 : 1;
  }
  if (!unread.ok() && !scan.has_seen_data()) {
    if (unread.code() != kWornZone) co_return unread;
    has_illegible_zone_ = true;
  }
  co_return std::optional<Offset>();
}

// A copy is flushed before it takes a new page. So until it has all that the original has, it ranks
// lower, and nothing is lost by going back to the original.
//
// The whole zone is read, because pages may follow a gap of any length: one that cannot be read, or
// the zeroes that a copy has in its place.
Task<Status> StandInZones::weigh(Offset log_zone, Offset zone) {
  Place& best = places_.at(log_zone);
  Result<Bytes> fill = co_await flash_.zone_fill(zone);
  if (fill.status().code() == kWornZone) {
    (zone == log_zone ? best.is_offline : has_illegible_zone_) = true;
    co_return Status();
  }
  if (!fill.ok()) co_return fill.status();
  const Status health = co_await flash_.check_zone(zone);
  if (!health.ok() && health.code() != kWornZone) co_return health;

  std::pair<uint64_t, uint64_t> newest;
  uint64_t pages = 0;
  Bytes end;
  Status unread;
  ZoneScan scan(flash_, zone, *fill);
  for (;;) {
    if (!co_await scan.next()) break;
    const Offset in_log = log_zone + blocks_to_bytes(scan.index());
    if (health.ok()) {
      unread.update(scan.read_status());
    } else if (scan.read_status().code() == kWornZone) {
      unreadable_.insert(scan.offset());
      doubtful_.insert(in_log);
    } else if (!scan.read_status().ok()) {
      co_return scan.read_status();
    }
    const std::optional<LogPage>& page = scan.log_page();
    if (!page || page->header.cache != id_ || layout_.page_offset(page->header.number) != in_log)
      continue;
    newest = std::max(newest, std::pair(page->header.epoch, page->header.number));
    end = blocks_to_bytes(scan.index() + 1);
    ++pages;
  }
  Place place{.zone = zone, .rank = {newest.first, newest.second, pages}};
  if (!health.ok()) place.worn_fill = end;
  if (place.rank < best.rank || (place.rank == best.rank && !health.ok())) co_return unread;
  best = place;
  co_return Status();
}

Task<Status> StandInZones::salvage(Offset offset, std::span<std::byte> pages) {
  const auto lost = unreadable_.lower_bound(offset);
  if (lost == unreadable_.end() || *lost >= offset + Bytes{pages.size()}) {
    const Status whole = co_await flash_.read(offset, pages);
    if (whole.ok()) co_return whole;
  }
  for (size_t i = 0; i < pages.size() / kBlockSize; ++i) {
    const Offset at = offset + blocks_to_bytes(i);
    if (unreadable_.contains(at)) {
      std::ranges::fill(page_at(pages, i), std::byte{0});
    } else {
      TENURE_CO_TRY(flash_.read(at, page_at(pages, i)));
    }
  }
  co_return Status();
}

Task<Status> StandInZones::close_rivals() {
  for (const Offset zone : candidates_) {
    if (is_lent(zone)) continue;
    const Status finished = co_await flash_.finish_zone(zone);
    if (!finished.ok() && finished.code() != kWornZone) co_return finished;
  }
  co_return Status();
}

Task<Status> StandInZones::read(Offset offset, std::span<std::byte> data) {
  if (is_lent(offset)) return end_with(lent());
  if (is_log(offset) && !unreadable_.empty()) return salvage(translate(offset), data);
  return flash_.read(translate(offset), data);
}

Task<Status> StandInZones::append(Offset offset, std::span<const std::byte> data,
                                  uint8_t placement) {
  if (is_log(offset)) return append_to_log(offset, data);
  if (is_lent(offset)) return end_with(lent());
  return flash_.append(offset, data, placement);
}

Task<Status> StandInZones::write_zeroes(Extent /*extent*/, bool /*may_unmap*/) {
  co_return Status(ENOTSUP, info().name + " takes only appends");
}

Task<Status> StandInZones::append_to_log(Offset offset, std::span<const std::byte> data) {
  const Offset zone = zone_of(offset);
  for (;;) {
    const Status status = co_await flash_.append(translate(offset), data, 0);
    if (status.code() != kWornZone) co_return status;
    TENURE_CO_TRY(move(zone, offset - zone));
  }
}

Task<Status> StandInZones::reset_zone(Offset zone) {
  if (is_lent(zone)) co_return lent();
  const Status status = co_await flash_.reset_zone(translate(zone));
  if (status.code() != kWornZone || !is_log(zone)) co_return status;
  co_return co_await move(zone, 0_B);
}

Task<Status> StandInZones::finish_zone(Offset zone) {
  if (is_lent(zone)) co_return lent();
  const Status status = co_await flash_.finish_zone(translate(zone));
  if (status.code() == kWornZone && is_log(zone)) co_return Status();
  co_return status;
}

Task<Result<Bytes>> StandInZones::zone_fill(Offset zone) {
  if (is_lent(zone)) co_return lent();
  if (const auto place = places_.find(zone); place != places_.end()) {
    if (const std::optional<Bytes> fill = place->second.worn_fill) co_return *fill;
  }
  co_return co_await flash_.zone_fill(translate(zone));
}

Task<Status> StandInZones::move(Offset log_zone, Bytes kept) {
  const Offset from = translate(log_zone);
  for (;;) {
    std::optional<ContainerId> given;
    if (donor) given = co_await donor();
    if (!given) co_return Status(ENOSPC, "a zone of its log is worn out, and no other is free");
    const Offset to = layout_.container_offset(*given);
    if (is_lent(to)) continue;
    const Status copied = co_await copy(from, to, kept);
    if (copied.code() == kWornZone) continue;
    if (!copied.ok()) co_return copied;
    places_[log_zone] = {.zone = to};
    log_warning("a zone of the log on {} is worn out, so a data zone takes its place", info().name);
    co_return Status();
  }
}

// It leaves out only pages that recovery did without: those were not needed, or the log is written
// afresh. Any other may hold the only record of dirty data, which must then go to the disks.
Task<Status> StandInZones::copy(Offset from, Offset to, Bytes size) {
  TENURE_CO_TRY(flash_.reset_zone(to));
  if (size == 0_B) co_return Status();
  AlignedBuffer buffer(kStandInStep.count);
  for (Bytes at; at < size; at += kStandInStep) {
    const std::span<std::byte> step = buffer.span().first(std::min(kStandInStep, size - at).count);
    const Status read = co_await salvage(from + at, step);
    if (!read.ok()) co_return Status(EIO, "the end of its log cannot be read: " + read.message());
    TENURE_CO_TRY(flash_.append(to + at, step, 0));
  }
  co_return co_await flash_.flush();
}

}  // namespace tenure
