#include "tests/ftl/simulator/disk_model.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace tenure::testing {
namespace {

uint64_t stamp_of(uint64_t sector, uint32_t version) {
  return version == 0 ? 0 : sector << 32U | version;
}

}  // namespace

void fill_sectors(std::span<std::byte> data, Offset offset, uint32_t version) {
  std::array<uint64_t, kSectorSize / sizeof(uint64_t)> words;
  for (size_t at = 0; at < data.size(); at += kSectorSize) {
    words.fill(stamp_of((offset.value + at) / kSectorSize, version));
    std::memcpy(&data[at], words.data(), kSectorSize);
  }
}

DiskModel::History& DiskModel::history(uint64_t sector) {
  History& writes = sectors_.at(sector);
  if (writes.empty()) {
    writes.emplace_back();
    in_use_.push_back(sector);
  }
  return writes;
}

DiskModel::Tick DiskModel::begin_write(Extent extent, uint32_t version) {
  const Tick now = tick();
  for (uint64_t at = extent.offset.value; at < extent.end().value; at += kSectorSize) {
    history(at / kSectorSize).push_back({version, now, kNever, false});
  }
  return now;
}

void DiskModel::end_write(Extent extent, Tick begun, bool took_effect, bool fua) {
  const Tick now = tick();
  for (uint64_t at = extent.offset.value; at < extent.end().value; at += kSectorSize) {
    Write& write = *std::ranges::find(history(at / kSectorSize), begun, &Write::begun);
    write.ended = now;
    write.certain = took_effect;
    write.fua = fua;
  }
}

bool DiskModel::is_superseded(const Write& write, const History& history, Tick begun) const {
  const Tick horizon = lossy_ ? std::min(begun, flushed_before_) : begun;
  return std::ranges::any_of(history, [&](const Write& later) {
    return later.certain && write.ended < later.begun &&
           later.ended < (later.fua ? begun : horizon);
  });
}

std::string DiskModel::check_read(Offset offset, std::span<const std::byte> data, Tick begun) {
  const Tick now = tick();
  for (size_t at = 0; at < data.size(); at += kSectorSize) {
    const uint64_t sector = (offset.value + at) / kSectorSize;
    uint64_t stamp = 0;
    std::memcpy(&stamp, &data[at], sizeof stamp);
    const auto version = static_cast<uint32_t>(stamp);
    if (stamp != stamp_of(sector, version) ||
        std::memcmp(&data[at], &data[at + sizeof stamp], kSectorSize - sizeof stamp) != 0) {
      return fmt::format("sector {} holds data that was never written to it", sector);
    }
    if (std::string problem = check_sector(sector, version, begun, now); !problem.empty()) {
      return problem;
    }
  }
  return {};
}

std::string DiskModel::check_sector(uint64_t sector, uint32_t version, Tick begun, Tick now) {
  History& writes = history(sector);
  const bool allowed = std::ranges::any_of(writes, [&](const Write& write) {
    return write.version == version && !is_superseded(write, writes, begun);
  });
  if (!allowed) {
    std::string problem = fmt::format("sector {} reads as version {}; it may be", sector, version);
    for (const Write& write : writes) {
      if (!is_superseded(write, writes, begun)) problem += fmt::format(" {}", write.version);
    }
    return problem;
  }

  // What a client has seen, with no write under way, must stay until the next write.
  if (recovering_) {
    writes.assign(1, {.version = version});
  } else if (!lossy_ &&
             !(writes.back().certain && writes.back().version == version && writes.size() == 1) &&
             std::ranges::all_of(writes, [&](const Write& write) { return write.ended < begun; })) {
    writes.push_back({version, now, now});
  }
  return {};
}

void DiskModel::crash() {
  const Tick now = tick();
  for (const uint64_t sector : in_use_) {
    for (Write& write : sectors_[sector]) write.ended = std::min(write.ended, now);
  }
  lossy_ = true;
  recovering_ = true;
}

void DiskModel::recovered() {
  lossy_ = false;
  recovering_ = false;
}

}  // namespace tenure::testing
