#include "tests/ftl/simulator/shift.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <utility>

namespace tenure::testing {

Shift::Shift(Site& site, Orders orders)
    : site_(site), orders_(std::move(orders)), buffer_(Site::kDiskSize.count), main_(site.loop) {
  main_.spawn(run());
}

Site::Volume& Shift::volume_at(size_t index) {
  return *std::ranges::find(site_.volumes, orders_.disks[index].name, &Site::Volume::name);
}

void Shift::expect(const Status& status) {
  const bool excused =
      site_.flash_is_failing && (orders_.options.mode == Mode::kWriteBack || dirty_at_start > 0_B);
  if (!status.ok() && !excused && problem.empty()) problem = status.message();
}

Task<Result<std::unique_ptr<Cache>>> Shift::open() {
  std::vector<Ssd> given;
  for (Device* ssd : site_.ssds) given.push_back({ssd->info().name, ssd});
  Result<CacheMembers> members = co_await find_members(given);
  if (!members.ok()) co_return members.status();
  if (orders_.without_ssds)
    *members =
        CacheMembers::without_ssds(members->id, {"none", nullptr, Status(ENXIO, "it is gone")});
  const std::vector<Loop*> loops(1, &site_.loop);
  co_return co_await Cache::open(loops, *members, orders_.disks, orders_.options, site_.ledger);
}

Task<> Shift::run() {
  Result<std::unique_ptr<Cache>> opened = co_await open();
  refusal = opened.status();
  ended = !opened.ok();
  if (ended) co_return;
  cache_ = std::move(*opened);
  ids_ = cache_->volumes();
  dirty_at_start = blocks_to_bytes(cache_->stats().recovery.dirty_blocks);
  if (orders_.disks.size() == site_.volumes.size()) ++site_.starts;
  for (size_t i = 0; i < ids_.size(); ++i) co_await verify(i);
  started = true;

  if (orders_.job == Job::kServe) co_await serve();
  if (orders_.job >= Job::kAttach) co_await change_under_load();
  if (orders_.job == Job::kFlush) co_await write_out();
  if (orders_.job == Job::kDetach) {
    const DetachReport report = co_await cache_->detach(ids_[0], false);
    expect(report.write_out.status);
    expect(report.aftermath);
  }
  const Status stopped = co_await cache_->stop();
  expect(stopped);
  for (size_t i = 0; i < ids_.size() && stopped.ok(); ++i) {
    volume_at(i).model.flushed(volume_at(i).model.tick());
  }
  ended = true;
}

Task<> Shift::verify(size_t index) {
  DiskModel& model = volume_at(index).model;
  const DiskModel::Tick begun = model.tick();
  const std::span<std::byte> data = buffer_.span().first(cache_->size(ids_[index]).count);
  expect(co_await cache_->read(ids_[index], Offset{}, data));
  if (problem.empty()) problem = model.check_read(Offset{}, data, begun);
  model.recovered();
}

Task<> Shift::serve() {
  Random& random = site_.random;
  site_.flash_has_failed = false;
  for (uint64_t left = random.below(30); left > 0; --left) {
    const size_t index = random.below(ids_.size());
    const Extent extent{Offset{random.below(12) * kBlockSize},
                        blocks_to_bytes(1 + random.below(3))};
    const uint64_t choice = random.below(100);
    if (choice < 40) {
      co_await write(index, extent);
    } else if (choice < 60) {
      co_await flush(index);
    } else if (choice < 75) {
      expect(co_await cache_->prefetch(ids_[index], extent));
    } else if (choice < 85) {
      site_.copy_cache();
    } else if (choice < 91) {
      co_await site_.loop.sleep(std::chrono::milliseconds(random.below(6000)));
    } else if (choice < 95) {
      co_await write_out();
    } else if (choice < 99) {
      volume_at(index).is_being_mounted = true;
      co_await write(index, {Offset{HostDisk::kSuperblock * kBlockSize}, blocks_to_bytes(1)});
      co_await write_out();
    } else {
      site_.flash_is_failing = site_.flash_has_failed = true;
    }
  }
}

Task<> Shift::write(size_t index, Extent extent) {
  DiskModel& model = volume_at(index).model;
  const std::span<std::byte> data = buffer_.span().first(extent.length.count);
  const uint32_t version = site_.next_version++;
  fill_sectors(data, extent.offset, version);
  const DiskModel::Tick begun = model.begin_write(extent, version);
  const Status status = co_await cache_->write(ids_[index], extent.offset, data);
  expect(status);
  model.end_write(extent, begun, status.ok());
}

Task<> Shift::flush(size_t index) {
  const DiskModel::Tick begun = volume_at(index).model.tick();
  const Status status = co_await cache_->flush(ids_[index]);
  expect(status);
  if (status.ok()) volume_at(index).model.flushed(begun);
}

Task<> Shift::write_out() {
  const WriteOutReport report = co_await cache_->destage_all();
  expect(report.status);
  for (size_t i = 0; i < ids_.size() && report.status.ok(); ++i) {
    Site::Volume& volume = volume_at(i);
    volume.model.flushed(volume.model.tick());
    volume.is_being_mounted &= site_.flash_is_failing;
    if (!problem.empty()) break;
    problem =
        volume.model.check_read(Offset{}, volume.disk->medium.contents(), volume.model.tick());
  }
}

}  // namespace tenure::testing
