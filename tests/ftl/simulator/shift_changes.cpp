// The jobs of a Shift that change a running cache.

#include <algorithm>
#include <cerrno>
#include <chrono>

#include "tests/ftl/simulator/shift.h"

namespace tenure::testing {

Task<> Shift::change_under_load() {
  site_.flash_has_failed = false;
  changing_ = true;
  TaskGroup client(site_.loop);
  const bool spares_last = orders_.job == Job::kAttach || orders_.job == Job::kReplaceInVain;
  client.spawn(keep_busy(spares_last ? 1 : ids_.size()));
  co_await site_.loop.sleep(std::chrono::milliseconds(site_.random.below(40)));
  if (orders_.job == Job::kAttach) co_await attach();
  if (orders_.job == Job::kGrow) co_await grow();
  if (orders_.job == Job::kReplace) co_await replace();
  if (orders_.job == Job::kReplaceInVain) co_await replace_in_vain();
  if (orders_.job == Job::kSetOptions) co_await set_options();
  ++site_.changes;
  changing_ = false;
  co_await client.wait_for_at_most(0);
  for (size_t i = 0; i < ids_.size() && problem.empty(); ++i) {
    const Extent last{Offset{} + (cache_->size(ids_[i]) - blocks_to_bytes(1)), blocks_to_bytes(1)};
    co_await write(i, last);
    co_await flush(i);
  }
}

Task<> Shift::keep_busy(size_t volumes) {
  Random& random = site_.random;
  for (uint64_t left = random.below(20); problem.empty() && (changing_ || left-- > 0);) {
    const size_t index = random.below(volumes);
    const Extent extent{Offset{random.below(12) * kBlockSize},
                        blocks_to_bytes(1 + random.below(3))};
    const uint64_t choice = random.below(100);
    if (choice < 45) {
      co_await write(index, extent);
    } else if (choice < 65) {
      co_await flush(index);
    } else {
      DiskModel& model = volume_at(index).model;
      const DiskModel::Tick begun = model.tick();
      const std::span<std::byte> data = buffer_.span().first(extent.length.count);
      const Status status = co_await cache_->read(ids_[index], extent.offset, data);
      expect(status);
      if (status.ok() && problem.empty()) problem = model.check_read(extent.offset, data, begun);
    }
    co_await site_.loop.sleep(std::chrono::milliseconds(random.below(4)));
  }
}

Task<> Shift::attach() {
  std::optional<VolumeId> old;
  if (ids_.size() == site_.volumes.size()) {
    old = ids_.back();
    const DetachReport report = co_await cache_->detach(*old, false);
    expect(report.write_out.status);
    expect(report.aftermath);
    ids_.pop_back();
    orders_.disks.pop_back();
  }
  const Backing disk = site_.backings().back();
  Result<VolumeId> id = co_await cache_->attach(disk);
  if (!orders_.without_ssds || id.status().code() != ENXIO) expect(id.status());
  if (!id.ok()) co_return;
  ids_.push_back(*id);
  orders_.disks.push_back(disk);

  AlignedBuffer all(Site::kDiskSize.count);
  DiskModel& model = site_.volumes.back().model;
  const DiskModel::Tick begun = model.tick();
  expect(co_await cache_->read(*id, Offset{}, all.span()));
  if (problem.empty()) problem = model.check_read(Offset{}, all.span(), begun);
  model.recovered();
  if (!old) co_return;
  const Status stale = co_await cache_->read(*old, Offset{}, all.span());
  if (stale.code() != ENODEV) problem = "the id of a detached volume still leads to a disk";
}

Task<> Shift::grow() {
  for (size_t i = 0; i < ids_.size(); ++i) {
    volume_at(i).disk->shown.size = Site::kDiskSize;
    expect(co_await cache_->grow(ids_[i]));
    if (cache_->size(ids_[i]) != Site::kDiskSize) problem = "the volume has not grown";
  }
}

Task<Status> Shift::note_ssds(std::vector<Device*> ssds) {
  if (site_.sabotage != OperatorSabotage::kUnrecordedReplacement) site_.ssds = std::move(ssds);
  co_return Status();
}

Task<> Shift::replace() {
  const CacheMembers now = cache_->members();
  const size_t seat = site_.random.below(now.ssds.size());
  if (site_.random.chance(0.3)) {
    site_.frail_ssd = now.ssds[seat].device;
    site_.flash_is_failing = site_.flash_has_failed = true;
    co_await site_.loop.sleep(std::chrono::milliseconds(site_.random.below(40)));
  }
  SimDevice& ssd = site_.add_ssd();
  FormatRequest request;
  if (!now.plan.table.mirrored) request.container_size = 32_KiB;
  if (now.ssds.size() == 1) request.shards = 1 + site_.random.below(2);
  Replacement replacement =
      Replacement::plan(now, now.ssds.size() > 1 ? std::optional(seat) : std::nullopt, ssd.info(),
                        request, CacheId{site_.random() | 1U})
          .or_throw();
  replacement.ssd().device = &ssd;

  const std::vector<Device*> before = site_.ssds;
  std::vector<Device*> after = before;
  std::ranges::replace(after, now.ssds[seat].device, &ssd);
  const Cache::Commit commit = [&](bool onward) { return note_ssds(onward ? after : before); };
  const Status status = co_await cache_->replace(replacement, commit);
  // A mirror's other leg may still be stale.
  if (!now.plan.table.mirrored || status.code() != EBUSY) expect(status);
  if (!cache_->breakdown().ok()) problem = cache_->breakdown().message();
}

Task<> Shift::replace_in_vain() {
  SimDevice::Behaviour& disk = volume_at(ids_.size() - 1).disk->medium.behaviour();
  if (site_.random.chance(0.3)) {
    site_.ledger.failure_chance = 2;
  } else {
    const DeviceOp failing = site_.random.chance(0.5) ? DeviceOp::kFlush : DeviceOp::kRead;
    disk.fault = [failing](DeviceOp op, Extent /*extent*/) { return op == failing ? EIO : 0; };
  }
  SimDevice& ssd = site_.add_ssd();
  const FormatRequest request{.container_size = 32_KiB};
  Replacement replacement =
      Replacement::plan(cache_->members(), std::nullopt, ssd.info(), request, CacheId{1})
          .or_throw();
  replacement.ssd().device = &ssd;
  const Cache::Commit commit = [this](bool /*onward*/) { return note_ssds(site_.ssds); };
  const Status status = co_await cache_->replace(replacement, commit);
  site_.mend();
  if (status.code() != EBUSY) problem = "a replacement was not refused: " + status.message();
  if (!cache_->breakdown().ok()) problem = cache_->breakdown().message();
}

Task<> Shift::set_options() {
  Random& random = site_.random;
  for (uint64_t left = 1 + random.below(4); left > 0; --left) {
    const VolumeOptions options{.mode = static_cast<Mode>(random.below(4)),
                                .min_share = random.chance(0.5) ? 0.2 : 0,
                                .max_share = random.chance(0.5) ? 0.2 : 1};
    expect(co_await cache_->set_options(ids_[random.below(ids_.size())], options));
    co_await site_.loop.sleep(std::chrono::milliseconds(random.below(100)));
  }
}

}  // namespace tenure::testing
