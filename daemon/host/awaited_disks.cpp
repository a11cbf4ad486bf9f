// How CacheDevices goes on without some of its disks.

#include <algorithm>
#include <cerrno>
#include <set>

#include "daemon/host/cache_devices.h"
#include "daemon/host/known_disks.h"

namespace tenure {
namespace {

/// A disk that is slower, perhaps to spin up, gets another try.
constexpr Duration kTrialReadLimit = std::chrono::seconds(10);

Task<Status> read_one_sector(Device& disk, bool last) {
  const Bytes size = disk.info().size;
  AlignedBuffer sector(std::min(disk.info().sector_size, size).count);
  const Offset offset = last ? Offset{} + (size - Bytes{sector.size()}) : Offset{};
  co_return co_await disk.read(offset, sector.span());
}

Task<> note_if_silent(Backing disk, std::map<std::string, Status>& silent) {
  const Status status = co_await read_one_sector(*disk.device, false);
  if (is_unreachable(status)) silent[disk.name] = status;
}

}  // namespace

void CacheDevices::add_or_await(const BackingSetting& backing, bool may_be_read_only) {
  Result<OpenDisk> opened = try_disk(backing, may_be_read_only);
  if (opened.ok()) {
    add_disk(backing.name, std::move(*opened));
  } else {
    set_aside(backing, opened.status(), Instant());
  }
}

void CacheDevices::set_aside(const BackingSetting& backing, const Status& why, Instant next_try) {
  close_disk(backing.name);
  awaited[backing.name] = {backing.location, why, next_try};
  if (why.code() == ENOENT) return;
  if (std::ranges::count(settings_.replace, backing.name) > 0) why.or_throw();
  first_refusal_.update(why);
}

void CacheDevices::require_reason_to_start() const {
  if (!backings().empty()) return;
  first_refusal_.or_throw();
  if (!members_.has_any()) throw Failure(members_.ssds.front().trouble.message());
}

std::optional<CacheId> CacheDevices::cache_of_awaited_disks(Ledger& records) {
  const std::filesystem::path folder = StateDirectory::locate(settings_.state_dir);
  std::set<CacheId> caches;
  for (const auto& [name, disk] : awaited) {
    for (const std::string& identity : identities_served_from(folder, disk.location)) {
      Result<std::optional<LedgerEntry>> entry = loop_.run(records.load(identity));
      if (entry.ok() && *entry && !(*entry)->is_parted()) caches.insert((*entry)->cache);
    }
  }
  return caches.size() == 1 ? std::optional(*caches.begin()) : std::nullopt;
}

Task<std::map<std::string, Status>> CacheDevices::find_silent_disks(
    std::vector<std::string> volumes) {
  std::map<std::string, Status> silent;
  TaskGroup checks(loop_);
  for (const Backing& disk : backings()) {
    if (std::ranges::count(volumes, disk.name) > 0) checks.spawn(note_if_silent(disk, silent));
  }
  co_await checks.wait_for_at_most(0);
  co_return silent;
}

Task<Result<CacheDevices::OpenDisk>> CacheDevices::try_reading(OpenDisk opened) {
  // Those of earlier trials have no volume.
  std::erase_if(disks_,
                [](const Disk& disk) { return disk.volume.empty() && disk.timed->is_idle(); });
  const TimedDevice::Limits limits{kTrialReadLimit, kDiskBuffers};
  auto timed = std::make_unique<TimedDevice>(loop_, *opened.device, limits);
  Status status = co_await read_one_sector(*timed, false);
  // One bad sector does not count.
  if (!status.ok() && !is_unreachable(status)) status = co_await read_one_sector(*timed, true);
  if (status.ok()) co_return std::move(opened);
  if (opened.device->info().custody) opened.device->hang_up();
  timed->close(std::move(opened.device));
  disks_.push_back({"", nullptr, std::move(timed)});
  co_return status;
}

}  // namespace tenure
