#include "daemon/monitoring/problems.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "base/text.h"
#include "daemon/monitoring/drive_warnings.h"

namespace tenure {
namespace {

template <typename... Args>
void add_problem(Condition& condition, Health health, fmt::format_string<Args...> format,
                 Args&&... args) {
  condition.health = std::max(condition.health, health);
  condition.problems.push_back(fmt::format(format, std::forward<Args>(args)...));
}

void add_disk_problems(Condition& condition, const VolumeStats& volume, const DiskHealth& disk) {
  if (!disk.loss.empty()) {
    add_problem(condition, Health::kFailed, "{}. Its requests fail until a restart{}.", disk.loss,
                volume.dirty > 0_B
                    ? ", and " + format_bytes(volume.dirty) + " of dirty data stay on the cache"
                    : "");
  } else if (disk.unreachable) {
    add_problem(condition, Health::kFailed,
                "The disk {} does not answer, so requests that need it fail.", volume.device);
  } else if (disk.longest_wait >= TimedDevice::kLongWait) {
    add_problem(condition, Health::kDegraded, "A request has waited {:.0f} s for the disk {}.",
                to_seconds(disk.longest_wait), volume.device);
  }
  if (disk.late_writes > 0) {
    add_problem(condition, Health::kDegraded,
                "Flushes, and requests for the same sectors, wait for the disk to end {} that "
                "timed out.",
                disk.late_writes == 1 ? "a write" : fmt::format("{} writes", disk.late_writes));
  }
  if (disk.recent_errors > 0) {
    add_problem(condition, Health::kDegraded, "The disk has lately failed {} request{} ({}).",
                disk.recent_errors, disk.recent_errors == 1 ? "" : "s", disk.last_error);
  }
}

void add_dirty_data_problems(Condition& condition, const VolumeTrouble& trouble,
                             Duration max_dirty_age) {
  if (trouble.damaged > 0_B) {
    add_problem(condition, Health::kDegraded,
                "{} of dirty data cannot be read from the SSD; 'tenure flush' lists the ranges.",
                format_bytes(trouble.damaged));
  }
  if (trouble.unwritable > trouble.damaged) {
    add_problem(condition, Health::kDegraded,
                "{} of dirty data could not be written to the disk ({}); it is tried again.",
                format_bytes(trouble.unwritable), trouble.write_error);
  } else if (trouble.dirty_age > max_dirty_age) {
    add_problem(condition, Health::kDegraded,
                "The disk has lacked a write for up to {:.0f} s, which is over max-dirty-age, so "
                "writers are slowed.",
                to_seconds(trouble.dirty_age));
  }
}

void add_drive_problems(Condition& condition, const std::string& subject, const DriveReading& drive,
                        bool suspect) {
  if (drive.stall >= TimedDevice::kLongWait)
    add_problem(condition, Health::kDegraded, "{} has not answered for {:.0f} s.", subject,
                to_seconds(drive.stall));
  for (const DriveWarning& warning :
       drive_warnings(drive.nvme ? drive.nvme->last_warnings : uint8_t{0})) {
    add_problem(condition, Health::kDegraded, "{} {} (SMART: {}){}; {}.", subject, warning.symptom,
                warning.name,
                suspect && warning.endangers_data ? ", so it takes no dirty data" : "",
                warning.advice);
  }
}

void add_ssd_problems(Condition& condition, const Snapshot& snapshot) {
  const CacheStats& cache = snapshot.cache;
  if (snapshot.has_no_ssd) {
    add_problem(
        condition, Health::kDegraded,
        "There is no SSD ({}), so the disks are served uncached; 'tenure replace' gives them one.",
        cache.flash_failure);
  } else if (cache.flash_failed) {
    add_problem(condition, Health::kFailed,
                "The SSD is out of service until a restart or 'tenure replace': {}.",
                cache.flash_failure);
  }
  for (const SsdStats& ssd : cache.ssds) {
    const std::string subject = cache.ssds.size() == 1 ? "The SSD" : "The SSD " + ssd.name;
    if (ssd.state == SsdStats::State::kFailed && !cache.flash_failed) {
      add_problem(condition, Health::kDegraded, "{} is out of service until a restart ({}), so {}.",
                  subject, ssd.failure,
                  cache.mirrored ? "its data has no second copy"
                                 : "some or all of its stripes are not cached");
    } else if (ssd.state == SsdStats::State::kStale) {
      add_problem(condition, Health::kDegraded,
                  "{} is stale, and is being rebuilt from its mirror.", subject);
    } else if (const uint64_t errors = ssd.io_errors + ssd.checksum_errors;
               errors > 0 && !cache.flash_failed) {
      add_problem(condition, Health::kDegraded,
                  "{} has given {} I/O or checksum error{} since the start.", subject, errors,
                  errors == 1 ? "" : "s");
    }
    if (const auto drive = snapshot.drives.find(ssd.name); drive != snapshot.drives.end())
      add_drive_problems(condition, subject, drive->second, is_suspect(snapshot, ssd.member));
  }
}

}  // namespace

Condition condition_of(const Snapshot& snapshot, const VolumeStats& volume) {
  Condition condition;
  if (const auto disk = snapshot.disk_health.find(volume.name);
      disk != snapshot.disk_health.end()) {
    add_disk_problems(condition, volume, disk->second);
  }
  if (volume.flush_failed) {
    add_problem(condition, Health::kFailed,
                "The disk lost a flush, so every flush fails until a restart.");
  }
  add_dirty_data_problems(condition, volume.trouble, snapshot.max_dirty_age);
  if (!volume.trouble.ledger_error.empty()) {
    add_problem(condition, Health::kDegraded,
                "Its record in the state directory is out of date ({}).",
                volume.trouble.ledger_error);
  }
  if (volume.trouble.stranded > 0_B) {
    add_problem(condition, Health::kFailed, "{} of dirty data is only on the failed SSD.",
                format_bytes(volume.trouble.stranded));
  } else if (snapshot.cache.flash_failed) {
    add_problem(condition, Health::kDegraded, "It is not cached, since the SSD has failed.");
  }
  return condition;
}

Condition condition_of(const Snapshot& snapshot) {
  Condition condition;
  add_ssd_problems(condition, snapshot);
  if (snapshot.state_stall >= TimedDevice::kLongWait) {
    add_problem(condition, Health::kDegraded, "The state directory has not answered for {:.0f} s.",
                to_seconds(snapshot.state_stall));
  }
  for (const AwaitedVolume& volume : snapshot.awaited) {
    add_problem(
        condition, Health::kDegraded, "Volume {}: It waits for its disk ({}){}.", volume.name,
        volume.why,
        volume.dirty > 0_B ? ", which lacks " + format_bytes(volume.dirty) + " of dirty data" : "");
  }
  size_t failed = 0;
  for (const VolumeStats& volume : snapshot.cache.volumes) {
    const Condition own = condition_of(snapshot, volume);
    failed += own.health == Health::kFailed ? 1 : 0;
    for (const std::string& problem : own.problems) {
      add_problem(condition, Health::kDegraded, "Volume {}: {}", volume.name, problem);
    }
  }
  if (failed > 0 && failed == snapshot.cache.volumes.size()) condition.health = Health::kFailed;
  return condition;
}

}  // namespace tenure
