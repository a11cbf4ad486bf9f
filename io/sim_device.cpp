#include "io/sim_device.h"

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <limits>
#include <ranges>
#include <utility>

#include "base/copy_bytes.h"

namespace tenure {
namespace {

constexpr uint64_t kUnfinished = std::numeric_limits<uint64_t>::max();

}  // namespace

SimDevice::SimDevice(Loop& loop, DeviceInfo info, uint64_t seed)
    : loop_(loop), info_(std::move(info)), random_(seed), contents_(info_.size.count) {
  if (info_.zones) zones_.resize(info_.size / info_.zones->size);
}

void SimDevice::resize(Bytes size) {
  unflushed_.clear();
  info_.size = size;
  contents_.resize(size.count);
}

Status SimDevice::begin(DeviceOp op, Extent extent) {
  TENURE_CHECK((extent.offset.value | extent.length.count) % info_.sector_size.count == 0);
  TENURE_CHECK(extent.end().value <= info_.size.count);
  const Wear wear =
      info_.zones && op != DeviceOp::kFlush ? zone_at(extent.offset).wear : Wear::kNone;
  if (wear == Wear::kOffline || (wear == Wear::kReadOnly && op != DeviceOp::kRead))
    return {kWornZone, "a zone of " + info_.name + " is worn out"};
  const int error = behaviour_.fault ? behaviour_.fault(op, extent) : 0;
  return error == 0 ? Status() : Status::from_errno(error, info_.name);
}

Task<> SimDevice::delay() {
  const Duration stall = behaviour_.stall ? behaviour_.stall() : Duration::zero();
  if (stall > Duration::zero()) co_await loop_.sleep(stall);
  if (behaviour_.max_latency == Duration::zero()) co_return;
  // Mostly quick, with a long tail: that is what lets one operation overtake many others.
  const double share = random_.fraction() * (random_.chance(0.1) ? 0.5 : 0.05);
  co_await loop_.sleep(std::chrono::duration_cast<Duration>(behaviour_.max_latency * share));
}

Task<Status> SimDevice::read(Offset offset, std::span<std::byte> data) {
  TENURE_CHECK(reinterpret_cast<uintptr_t>(data.data()) % info_.sector_size.count == 0);
  Status status = begin(DeviceOp::kRead, {offset, Bytes{data.size()}});
  ++counters_.reads;
  counters_.read += Bytes{data.size()};
  co_await delay();
  if (status.ok()) {
    std::memcpy(data.data(), &contents_[offset.value], data.size());
  } else {
    std::ranges::fill(data, std::byte{0xee});
  }
  co_await delay();
  co_return status;
}

Task<Status> SimDevice::write(Offset offset, std::span<const std::byte> data) {
  TENURE_CHECK(reinterpret_cast<uintptr_t>(data.data()) % info_.sector_size.count == 0);
  const Status outcome = begin(DeviceOp::kWrite, {offset, Bytes{data.size()}});
  ++counters_.writes;
  counters_.written += Bytes{data.size()};
  if (!info_.zones) co_return co_await store(offset, data, outcome);

  Zone& zone = zone_at(offset);
  if (zone.wear != Wear::kNone) co_return outcome;
  TENURE_CHECK(!zone.writing && offset.value % info_.zones->size.count == zone.fill.count);
  zone.fill += Bytes{data.size()};
  TENURE_CHECK(zone.fill <= info_.zones->capacity);
  const auto open = std::ranges::count_if(zones_, [this](const Zone& each) {
    return each.wear == Wear::kNone && each.fill.count > 0 && each.fill < info_.zones->capacity;
  });
  TENURE_CHECK(info_.zones->max_open == 0 || open <= info_.zones->max_open);
  zone.writing = true;
  Status status = co_await store(offset, data, outcome);
  zone.writing = false;
  co_return status;
}

Task<Status> SimDevice::store(Offset offset, std::span<const std::byte> data, Status outcome) {
  co_await delay();
  const uint64_t id = ++events_;
  const size_t sector = info_.sector_size.count;
  if (outcome.ok()) {
    apply(offset, data, id);
  } else {
    for (size_t at = 0; at < data.size(); at += sector) {
      if (random_.chance(0.5)) apply(offset + Bytes{at}, data.subspan(at, sector), id);
    }
  }
  co_await delay();
  ++events_;
  for (Undo& undo : unflushed_) {
    if (undo.id == id) undo.finished_at = events_;
  }
  co_return outcome;
}

void SimDevice::apply(Offset offset, std::span<const std::byte> data, uint64_t id) {
  const std::span<std::byte> place = contents().subspan(offset.value, data.size());
  unflushed_.push_back({id, kUnfinished, offset, {place.begin(), place.end()}});
  copy_bytes(data, place);
}

Task<Status> SimDevice::flush() {
  Status status = begin(DeviceOp::kFlush, {});
  ++counters_.flushes;
  const bool skipped = behaviour_.skip_flush && behaviour_.skip_flush();
  const uint64_t begun = ++events_;
  co_await delay();
  if (!status.ok()) {
    lose_writes(events_ + 1);
  } else if (!skipped) {
    std::erase_if(unflushed_, [begun](const Undo& undo) { return undo.finished_at < begun; });
  }
  co_await delay();
  co_return status;
}

// Going back from the newest write, each sector is undone until a write of it survives.
void SimDevice::lose_writes(uint64_t finished_before) {
  const size_t sector = info_.sector_size.count;
  const double survival = random_.fraction();
  std::vector<bool> settled(contents_.size() / sector);
  for (const Undo& undo : std::views::reverse(unflushed_)) {
    const bool at_risk = undo.finished_at <= finished_before;
    const bool torn = random_.chance(0.3);
    bool survives = random_.chance(survival);
    for (size_t at = 0; at < undo.before.size(); at += sector) {
      const size_t position = undo.offset.value + at;
      if (settled[position / sector]) continue;
      if (torn) survives = random_.chance(0.7);
      if (survives || !at_risk) {
        settled[position / sector] = true;
      } else {
        std::memcpy(&contents_[position], &undo.before[at], sector);
      }
    }
  }
  std::erase_if(unflushed_, [&](const Undo& undo) { return undo.finished_at <= finished_before; });
}

void SimDevice::lose_power() {
  lose_writes(kUnfinished);
  abandon_requests();
}

void SimDevice::abandon_requests() {
  for (Undo& undo : unflushed_) undo.finished_at = std::min(undo.finished_at, events_);
  for (Zone& zone : zones_) zone.writing = false;
}

Task<Status> SimDevice::discard(Extent extent) {
  const Status outcome = begin(DeviceOp::kDiscard, extent);
  counters_.discarded += extent.length;
  const uint64_t choice = behaviour_.wild_discard ? random_.below(3) : 0;
  if (choice == 2) co_return outcome;
  const std::vector<std::byte> result(extent.length.count,
                                      static_cast<std::byte>(choice * (1 + random_.below(255))));
  co_return co_await store(extent.offset, result, outcome);
}

Task<Status> SimDevice::write_zeroes(Extent extent, bool /*may_unmap*/) {
  const Status outcome = begin(DeviceOp::kWrite, extent);
  const std::vector<std::byte> zeroes(extent.length.count);
  co_return co_await store(extent.offset, zeroes, outcome);
}

SimDevice::Zone& SimDevice::zone_at(Offset offset) {
  return zones_.at(offset.value / info_.zones.value().size.count);
}

Task<Status> SimDevice::reset_zone(Offset zone) {
  const Extent extent{zone, info_.zones.value().capacity};
  Status status = begin(DeviceOp::kDiscard, extent);
  TENURE_CHECK(!zone_at(zone).writing);
  co_await delay();
  if (!status.ok()) co_return status;
  counters_.discarded += extent.length;
  zone_at(zone).fill = {};
  std::erase_if(unflushed_, [&](const Undo& undo) {
    return undo.offset >= extent.offset && undo.offset < extent.end();
  });
  std::ranges::fill(contents().subspan(zone.value, extent.length.count), std::byte{0});
  co_await delay();
  co_return status;
}

Task<Status> SimDevice::finish_zone(Offset zone) {
  Status status = begin(DeviceOp::kWrite, {zone, {}});
  co_await delay();
  if (status.ok()) zone_at(zone).fill = info_.zones.value().capacity;
  co_return status;
}

Task<Status> SimDevice::check_zone(Offset zone) {
  if (zone_at(zone).wear == Wear::kNone) co_return Status();
  co_return begin(DeviceOp::kWrite, {zone, {}});
}

Task<Result<Bytes>> SimDevice::zone_fill(Offset zone) {
  const Zone& state = zone_at(zone);
  if (state.wear == Wear::kOffline) co_return begin(DeviceOp::kRead, {zone, {}});
  co_return state.wear == Wear::kReadOnly ? info_.zones.value().capacity : state.fill;
}

}  // namespace tenure
