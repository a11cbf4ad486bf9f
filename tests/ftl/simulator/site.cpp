#include "tests/ftl/simulator/site.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>

#include "ftl/check.h"
#include "tests/ftl/simulator/chaos_policy.h"
#include "tests/ftl/simulator/ssds.h"

namespace tenure::testing {
namespace {

Task<DiskSurvey> survey_of(std::optional<uint64_t> superblock) {
  DiskSurvey survey;
  if (superblock) survey.tenants.push_back({*superblock, {{Offset{}, Site::kDiskSize}}});
  co_return survey;
}

}  // namespace

HostDisk::HostDisk(Loop& loop, Kind its_kind, const std::string& identity, uint64_t seed)
    : kind(its_kind),
      shown{.name = identity,
            .identity = identity,
            .size = Site::kDiskSize,
            .identity_is_hint = kind == Kind::kNetwork},
      medium(loop, shown, seed) {
  medium.behaviour().max_latency = std::chrono::milliseconds(1);
}

void HostDisk::write_bare(uint64_t block, uint32_t version) {
  ++writes_;
  fill_sectors(medium.contents().subspan(block * kBlockSize, kBlockSize),
               Offset{block * kBlockSize}, version);
}

Task<Status> HostDisk::read(Offset offset, std::span<std::byte> data) {
  return medium.read(offset, data);
}

Task<Status> HostDisk::write(Offset offset, std::span<const std::byte> data) {
  ++writes_;
  return medium.write(offset, data);
}

Task<Status> HostDisk::write_zeroes(Extent extent, bool may_unmap) {
  ++writes_;
  return medium.write_zeroes(extent, may_unmap);
}

Task<std::optional<WriteMark>> HostDisk::write_mark() {
  if (kind == Kind::kNetwork) co_return std::nullopt;
  co_return WriteMark{kind == Kind::kFile ? 1 : 2 + boots_, writes_};
}

Site::Site(const OperatorScenario& scenario)
    : sabotage(scenario.sabotage),
      random(scenario.seed),
      plan(small_plan(Layout::for_data(256_KiB, 32_KiB).or_throw(), 1, random.chance(0.3) ? 2 : 1,
                      false)),
      flash(loop, {.name = "flash", .identity = "flash", .size = plan.device_size(0)}, random()),
      ledger(loop, random),
      disk_kind(static_cast<HostDisk::Kind>(random.below(3))),
      has_filesystems(random.chance(0.6)) {
  ledger.drops_notes = sabotage == OperatorSabotage::kLostProgress;
  ledger.skips_flushes = sabotage == OperatorSabotage::kUnflushedRecord;
  ledger.overwrites_need_space = sabotage == OperatorSabotage::kRecordNeedsSpace;
  loop.run(format_cache(loop, {&flash}, plan, CacheId{random() | 1U})).or_throw();
  flash.behaviour().max_latency = std::chrono::milliseconds(1);
  flash.behaviour().fault = [this](DeviceOp op, Extent /*extent*/) {
    return flash_is_failing && frail_ssd == &flash && op != DeviceOp::kRead ? EIO : 0;
  };
  for (const char* name : {"a", "b"}) {
    accept_disk(volumes.emplace_back(name, &add_disk(), DiskModel(kDiskSize)));
  }
}

HostDisk& Site::add_disk() {
  HostDisk& disk =
      disks.emplace_back(loop, disk_kind, "disk" + std::to_string(disks.size()), random());
  if (sabotage == OperatorSabotage::kAddressAsIdentity) disk.shown.identity_is_hint = false;
  fill_sectors(disk.medium.contents(), Offset{}, next_version++);
  return disk;
}

SimDevice& Site::add_ssd() {
  const std::string name = "ssd" + std::to_string(new_ssds.size());
  const Bytes size = Layout::for_data(256_KiB, 32_KiB).or_throw().device_size() * 2 +
                     64_KiB * (new_ssds.size() + 1);
  SimDevice& ssd = new_ssds.emplace_back(
      loop, DeviceInfo{.name = name, .identity = name, .size = size}, random());
  ssd.behaviour().max_latency = std::chrono::milliseconds(1);
  ssd.behaviour().fault = [this, &ssd](DeviceOp op, Extent /*extent*/) {
    return flash_is_failing && frail_ssd == &ssd && op != DeviceOp::kRead ? EIO : 0;
  };
  return ssd;
}

std::vector<Backing> Site::backings() const {
  std::vector<Backing> given;
  given.reserve(volumes.size());
  for (const Volume& volume : volumes) given.push_back({volume.name, volume.disk});
  return given;
}

CacheOptions Site::draw_options() {
  CacheOptions options{.mode = random.chance(0.6) ? Mode::kWriteBack : Mode::kWriteThrough,
                       .policy = chaos_policy(random(), {})};
  if (random.chance(0.5)) options.verify_time = Duration(random.below(2) * 100'000);
  std::optional<uint64_t> superblock;
  if (has_filesystems) {
    superblock =
        HostDisk::kSuperblock + (sabotage == OperatorSabotage::kMisplacedSuperblock ? 1 : 0);
  }
  options.survey = [superblock](Device& /*disk*/) { return survey_of(superblock); };
  return options;
}

void Site::copy_cache() {
  constexpr size_t kMostCopies = 4;
  if (copies.size() == kMostCopies) {
    copies.erase(copies.begin() + static_cast<ptrdiff_t>(random.below(kMostCopies)));
  }
  copies.push_back({{flash.contents().begin(), flash.contents().end()}, starts});
}

void Site::discard_recent_copies() {
  std::erase_if(copies, [this](const Copy& copy) { return copy.start == starts; });
}

void Site::mend() {
  ledger.failure_chance = 0;
  for (HostDisk& disk : disks) disk.medium.behaviour().fault = {};
}

void Site::end_process() {
  mend();
  flash_is_failing = false;
  const bool power_lost = random.chance(0.5);
  // It is a stated limit that a copy from the last second before a power cut cannot be told.
  if (power_lost && ledger.lose_power()) discard_recent_copies();
  const auto settle = [&](SimDevice& device) {
    power_lost ? device.lose_power() : device.abandon_requests();
    loop.run(device.flush()).or_throw();
  };
  settle(flash);
  for (SimDevice& ssd : new_ssds) settle(ssd);
  for (Volume& volume : volumes) {
    settle(volume.disk->medium);
    if (power_lost) volume.disk->reboot();
    volume.model.crash();
  }
}

void Site::accept_disk(Volume& volume) {
  volume.model = DiskModel(kDiskSize);
  for (Offset at; at < Offset{} + kDiskSize; at += Bytes{kSectorSize}) {
    uint32_t version = 0;
    std::memcpy(&version, &volume.disk->medium.contents()[at.value], sizeof version);
    const Extent sector{at, Bytes{kSectorSize}};
    volume.model.end_write(sector, volume.model.begin_write(sector, version), true);
  }
  volume.model.flushed(volume.model.tick());
}

bool Site::has_dirty_data(const Volume& volume) {
  const CheckReport report =
      loop.run(check_cache(loop, loop.run(find_members(flash)).or_throw(), {})).or_throw();
  return std::ranges::any_of(report.volumes, [&](const CheckReport::Volume& logged) {
    return logged.name == volume.name && logged.dirty > 0_B;
  });
}

}  // namespace tenure::testing
