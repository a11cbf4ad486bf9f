#include "daemon/control/operations.h"

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "daemon/front_ends/ublk/front_end.h"
#include "io/task_group.h"

namespace tenure {
namespace {

Task<DetachReport> detach_one(Cache& cache, UblkFrontEnd* ublk, VolumeId volume, bool force) {
  DetachReport report;
  if (ublk != nullptr) report.write_out.status = co_await ublk->remove(volume, force);
  if (!report.write_out.status.ok()) co_return report;
  report = co_await cache.detach(volume, force);
  if (ublk != nullptr && !report.write_out.status.ok()) {
    const Status restored = co_await ublk->add(volume);
    if (!restored.ok()) log_error("{}", restored.message());
  }
  co_return report;
}

}  // namespace

Task<> report_progress(Loop& loop, const Cache& cache, std::optional<VolumeId> only,
                       const OnProgress& on_progress) {
  const auto measure = [&] {
    WriteOutProgress now;
    for (const VolumeStats& volume : cache.stats().volumes) {
      if (only && volume.id != *only) continue;
      now.written += volume.counters.destaged_bytes;
      now.total += volume.dirty;
    }
    return now;
  };
  const WriteOutProgress start = measure();
  while (true) {
    co_await loop.sleep(std::chrono::milliseconds(500));
    const Bytes written = std::max(measure().written, start.written) - start.written;
    on_progress({std::min(written, start.total), start.total});
  }
}

Task<FlushOutcome> flush_cache(Loop& loop, Cache& cache, const OnProgress& on_progress) {
  TaskGroup reporter(loop);
  reporter.spawn(report_progress(loop, cache, std::nullopt, on_progress));
  FlushOutcome outcome;
  outcome.report = co_await cache.destage_all();
  outcome.dirty = cache.stats().dirty;
  co_return outcome;
}

Task<DetachOutcome> detach_volumes(Loop& loop, Cache& cache, UblkFrontEnd* ublk,
                                   const DetachRequest& request, const OnProgress& on_progress) {
  DetachOutcome outcome;
  std::vector<std::string> names;
  for (const VolumeStats& volume : cache.stats().volumes) {
    names.push_back(volume.name);
    if (request.volume.value_or(volume.name) == volume.name) outcome.volumes.push_back({volume});
  }
  if (request.volume && outcome.volumes.empty()) {
    outcome.status = Status(ENOENT, fmt::format("no volume is named '{}'; the volumes are {}",
                                                *request.volume, fmt::join(names, ", ")));
  }
  for (const VolumeStats& absent : cache.stats().absent) {
    if (!outcome.volumes.empty() || request.volume.value_or(absent.name) != absent.name) continue;
    outcome.status = Status(ENXIO, fmt::format("the disk of '{}' is not there: bring it back, or "
                                               "run 'tenure detach --missing' on the stopped cache",
                                               absent.name));
  }
  for (DetachOutcome::Volume& volume : outcome.volumes) {
    TaskGroup reporter(loop);
    reporter.spawn(report_progress(loop, cache, volume.stats.id, on_progress));
    volume.report = co_await detach_one(cache, ublk, volume.stats.id, request.force);
    outcome.status.update(volume.report.write_out.status);
    outcome.status.update(volume.report.aftermath);
    if (volume.report.lost > 0_B) {
      log_warning("detaching {} gave up {} of dirty data", volume.stats.name,
                  format_bytes(volume.report.lost));
    }
  }
  outcome.remaining = cache.volumes().size();
  co_return outcome;
}

}  // namespace tenure
