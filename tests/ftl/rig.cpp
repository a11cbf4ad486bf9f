#include "tests/ftl/rig.h"

#include <algorithm>
#include <cstring>

#include "base/large_array.h"
#include "base/log.h"
#include "ftl/format/log_reader.h"
#include "ftl/format/superblock.h"
#include "tests/ftl/simulator/disk_model.h"
#include "tests/ftl/simulator/ssds.h"

namespace tenure::testing {
namespace {

int version_of(std::span<const std::byte> block, uint64_t number) {
  uint32_t version = 0;
  std::memcpy(&version, block.data(), sizeof version);
  std::array<std::byte, kBlockSize> expected{};
  fill_sectors(expected, Offset{number * kBlockSize}, version);
  return std::memcmp(block.data(), expected.data(), kBlockSize) == 0 ? static_cast<int>(version)
                                                                     : Rig::kGarbage;
}

}  // namespace

Rig::Rig(Mode mode, const RigShape& shape)
    : layout(Layout::for_data(shape.data, shape.container).or_throw()),
      plan(small_plan(layout, shape.members, shape.shards, shape.mirror)),
      flash(loop, {.name = "flash",
                   .identity = "flash",
                   .size = plan.device_size(0),
                   .zones = shape.zones}),
      options{.mode = mode, .policy = online_policy("lru")} {
  set_log_level(LogLevel::kOff);
  for (size_t i = 0; i < shape.disks; ++i) add_disk(shape.disk);
  std::vector<Device*> ssds = {&flash};
  while (ssds.size() < shape.members * plan.copies()) {
    const std::string name = "flash" + std::to_string(ssds.size());
    ssds.push_back(&other_ssds.emplace_back(
        loop, DeviceInfo{.name = name, .identity = name, .size = plan.device_size(0)}));
  }
  for (Device* each : ssds) given.push_back({each->info().name, each});
  loop.run(format_cache(loop, ssds, plan, CacheId{42})).or_throw();
}

SimDevice& Rig::add_disk(Bytes size) {
  const std::string name = "disk" + std::to_string(disks.size());
  disks.emplace_back(loop, DeviceInfo{.name = name, .identity = "id-" + name, .size = size});
  backings.push_back({name, &disks.back()});
  return disks.back();
}

Status Rig::open() {
  Result<CacheMembers> members = loop.run(find_members(given));
  if (!members.ok()) return members.status();
  Result<std::unique_ptr<Cache>> opened =
      loop.run(Cache::open({&loop}, *members, backings, options, ledger));
  if (opened.ok()) cache = std::move(*opened);
  return opened.status();
}

Status Rig::stop() {
  Status status = loop.run(cache->stop());
  crash();
  return status;
}

void Rig::crash() {
  cache.reset();
  flash.lose_power();
  for (SimDevice& each : other_ssds) each.lose_power();
  for (SimDevice& each : disks) each.lose_power();
}

Status Rig::write(uint64_t first, uint64_t blocks, int version, size_t volume) {
  AlignedBuffer data(blocks * kBlockSize);
  const Offset offset{first * kBlockSize};
  fill_sectors(data.span(), offset, static_cast<uint32_t>(version));
  Status status = loop.run(cache->write(id(volume), offset, data.span()));
  loop.settle();
  return status;
}

std::vector<int> Rig::read(uint64_t first, uint64_t blocks, size_t volume) {
  AlignedBuffer data(kBlockSize);
  std::vector<int> versions;
  for (uint64_t block = first; block < first + blocks; ++block) {
    const Status status =
        loop.run(cache->read(id(volume), Offset{block * kBlockSize}, data.span()));
    versions.push_back(status.ok() ? version_of(data.span(), block) : kUnreadable);
    loop.settle();
  }
  return versions;
}

std::vector<int> Rig::on_disk(uint64_t first, uint64_t blocks, size_t index) {
  std::vector<int> versions;
  for (uint64_t block = first; block < first + blocks; ++block) {
    versions.push_back(version_of(disk(index).contents().subspan(block * kBlockSize), block));
  }
  return versions;
}

void Rig::write_disk_directly(uint64_t first, uint64_t blocks, int version) {
  fill_sectors(disk().contents().subspan(first * kBlockSize, blocks * kBlockSize),
               Offset{first * kBlockSize}, static_cast<uint32_t>(version));
}

uint64_t Rig::hits(uint64_t first, uint64_t blocks, size_t volume) {
  const uint64_t before = stats().volumes[volume].counters.block_read_hits;
  read(first, blocks, volume);
  return stats().volumes[volume].counters.block_read_hits - before;
}

void Rig::fail(SimDevice& device, std::function<bool(DeviceOp, Extent)> when, int error) {
  device.behaviour().fault = [when = std::move(when), error](DeviceOp op, Extent extent) {
    return when(op, extent) ? error : 0;
  };
}

void Rig::fail_everything(SimDevice& device) {
  fail(device, [](DeviceOp, Extent) { return true; });
}

std::unique_ptr<LogImage> Rig::log() {
  return loop.run(read_log(loop, flash, loop.run(read_superblock(flash)).or_throw())).or_throw();
}

Offset Rig::place_on_flash(uint64_t block) {
  return layout.slot_offset(log()->index.find(BlockKey(VolumeId{0}, block)).value());
}

CheckReport Rig::check(bool with_disk) {
  std::vector<Device*> compared;
  if (with_disk) compared.push_back(&disk());
  return loop.run(check_cache(loop, loop.run(find_members(given)).or_throw(), compared)).or_throw();
}

}  // namespace tenure::testing
