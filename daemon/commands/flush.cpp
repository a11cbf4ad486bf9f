#include "base/log.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/progress_line.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/stopped_cache.h"
#include "daemon/control/documents.h"
#include "daemon/control/protocol.h"

namespace tenure {
namespace {

std::string flush_stopped(const Settings& settings, bool force, const OnProgress& on_progress) {
  FlushOutcome outcome;
  const Status stopped = with_stopped_cache(
      settings, {.force = force}, [&](Loop& loop, Cache& cache, const StateDirectory& /*state*/) {
        outcome = loop.run(flush_cache(loop, cache, on_progress));
      });
  outcome.report.status.update(stopped);
  return flush_document(outcome);
}

std::string flush_and_describe(const Arguments& arguments) {
  Settings settings = read_settings(arguments, daemon_or_device_keys());
  find_daemon_unless_named(settings);
  const bool force = arguments.has("--force");
  ProgressLine progress;
  const OnProgress on_progress = progress.callback();
  if (meant_for_daemon(arguments, settings)) {
    if (force) throw UsageError("--force is only for a stopped cache");
    return ask_daemon(settings.control, {.kind = ControlRequest::Kind::kFlush}, on_progress);
  }
  const Settings given = with_current_ssds(settings);
  // What may overwrite newer data is done only to disks that the operator has named.
  const Settings all = force ? given : with_attached_disks(given);
  try {
    return flush_stopped(all, force, on_progress);
  } catch (const CacheRefusal& refusal) {
    if (given.backings.empty() || all.backings.size() == given.backings.size()) throw;
    log_warning("{}; trying without the disks that were attached while running", refusal.what());
  }
  return flush_stopped(given, force, on_progress);
}

int run_flush(const Arguments& arguments) {
  print_document(DocumentKind::kFlush, flush_and_describe(arguments), arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command flush_command() {
  return {
      "flush", "Write dirty data to the disks, from a running or a stopped cache",
      settings_flags(
          daemon_or_device_keys(),
          {{"--force", "",
            "Write a stopped cache's dirty data even if that can overwrite newer data on its disk"},
           json_flag()}),
      "It writes what is dirty when it starts, so it ends even while clients go on writing.\n"
      "Ranges that cannot be written are listed, and stay dirty. A stopped cache keeps the dirty\n"
      "data of disks that are not given, but finds those that were attached while it ran.\n\n"
      "Examples:\n"
      "  tenure flush --control /run/tenure.sock\n"
      "  tenure flush --cache /dev/nvme0n1 --backing /dev/sdb\n"
      "  tenure flush --cache /dev/nvme0n1 --backing data=/dev/sdc --replace data",
      run_flush};
}

}  // namespace tenure
