// `replace`.

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>

#include <set>
#include "base/log.h"
#include "config/live_settings.h"
#include "daemon/control/documents.h"
#include "daemon/host/new_ssd.h"
#include "daemon/memory.h"
#include "daemon/steward.h"
#include "io/signatures.h"

namespace tenure {
namespace {

bool is_same_ssd(const std::string& first, const std::string& second) {
  return std::filesystem::absolute(first).lexically_normal() ==
             std::filesystem::absolute(second).lexically_normal() ||
         same_device(first, second);
}

SsdMoves moves_to(const std::vector<std::string>& paths, const CacheMembers& members,
                  std::vector<CacheId> caches) {
  SsdMoves moves{.caches = std::move(caches)};
  for (const std::string& path : paths) {
    const auto ssd = std::ranges::find(members.ssds, path, &Ssd::name);
    const bool is_open = ssd != members.ssds.end() && ssd->device != nullptr;
    moves.ssds.push_back({path, is_open ? ssd->device->info().identity : ""});
  }
  return moves;
}

}  // namespace

/// Nothing if the new SSD is to be the whole cache.
std::optional<size_t> Steward::choose_seat(const std::optional<std::string>& old) const {
  const CacheStats cache = running_.cache->stats();
  std::vector<std::string> names;
  std::vector<size_t> seats;
  for (const SsdStats& ssd : cache.ssds) {
    if (old ? is_same_ssd(ssd.name, *old) : ssd.state == SsdStats::State::kFailed)
      seats.push_back(names.size());
    names.push_back(ssd.name);
  }
  if (old && seats.empty())
    throw Failure(
        fmt::format("{} is not an SSD of this cache, which has {}", *old, fmt::join(names, ", ")));
  if (cache.ssds.size() == 1 || (cache.flash_failed && !old)) {
    if (devices_.awaited.empty()) return std::nullopt;
    throw Failure(fmt::format(
        "volume '{}' waits for its disk, and a new cache would not know it: bring the disk back, "
        "or take it out with 'tenure detach --missing'",
        devices_.awaited.begin()->first));
  }
  if (seats.size() != 1)
    throw Failure(
        fmt::format("give as --old the SSD to replace, one of {}", fmt::join(names, ", ")));
  return seats.front();
}

// A new SSD may have the path that the old one had. If it is the old one, it is found to be in use.
void Steward::refuse_device_in_use(const std::string& path, std::optional<size_t> seat) const {
  refuse_own_volume(path);
  for (const BackingSetting& disk : settings_.backings) {
    if (is_same_ssd(disk.location, path))
      throw Failure(fmt::format("{} is the disk of volume '{}'; give an SSD", path, disk.name));
  }
  const std::vector<Ssd>& ssds = devices_.members().ssds;
  for (size_t other = 0; seat && other < ssds.size(); ++other) {
    if (other != *seat && is_same_ssd(ssds[other].name, path))
      throw Failure(path + " is another SSD of this cache");
  }
}

// Every refusal comes before the first change, to the size of a file too.
Task<Replacement> Steward::prepare(const ControlRequest& request, std::optional<size_t> seat) {
  const std::string& path = *request.device;
  const CacheMembers now = running_.cache->members();
  refuse_device_in_use(path, seat);
  FormatRequest format = request.format;
  format.cores = settings_.threads.value_or(static_cast<uint32_t>(running_.cache->stats().threads));
  const SsdOrders orders{format.size, request.detach.force, state_.path()};
  auto examine = [&] {
    const std::unique_ptr<EventLoop> own = EventLoop::create();
    const Candidate candidate = examine_candidate(*own, path, orders);
    return std::pair(candidate.info, candidate.grows);
  };
  const std::pair<DeviceInfo, bool> found = co_await loop_.run_blocking(examine);
  Replacement replacement =
      Replacement::plan(now, seat, found.first, format, random_cache_id()).or_throw();

  const Bytes memory = daemon_memory_needed(replacement.members.plan, settings_);
  require_memory(memory - std::min(memory, daemon_memory_needed(now.plan, settings_)),
                 "raise the limit, or give a smaller --size");
  const Status possible = co_await running_.cache->check(replacement);
  possible.or_throw();

  auto open = [&] {
    if (found.second) create_file(path, *format.size);
    std::unique_ptr<Device> device = devices_.open_new_ssd(path);
    if (orders.force) wipe_signatures(path);
    return device;
  };
  std::unique_ptr<Device> device = co_await loop_.run_blocking(open);
  replacement.ssd() = devices_.add_ssd(std::move(device));
  co_return replacement;
}

// The SSDs come last: a start that finds them must find the rest.
Task<Status> Steward::record_move(SsdMoves moves, SsdLists lists, CacheId cache,
                                  std::vector<VolumeStats> volumes) {
  for (const VolumeStats& volume : volumes) {
    Status passed = UblkFrontEnd::pass_device_on(volume.identity, state_.path(), id_, cache);
    if (!passed.ok()) co_return passed;
  }
  if (cache != id_) TENURE_CO_TRY(save(cache));
  // An earlier move may have led away from these very paths.
  std::vector<std::string> paths;
  for (const SsdMoves::Place& ssd : moves.ssds) paths.push_back(ssd.path);
  TENURE_CO_TRY(moves.store(state_, paths));
  co_return co_await redirect(std::move(moves), std::move(lists));
}

Task<Status> Steward::redirect(SsdMoves moves, SsdLists lists) {
  Status status;
  for (const std::vector<std::string>& list : lists) {
    const Status stored = co_await moves.store(state_, list);
    status.update(stored);
  }
  co_return status;
}

Task<Steward::Replaced> Steward::replace(const ControlRequest& request,
                                         const OnProgress& on_progress) {
  Cache& cache = *running_.cache;
  const std::optional<size_t> seat = choose_seat(request.old);
  // By the next start, the configuration may have any list that the cache has had.
  SsdLists lists = SsdMoves::leading_to(state_, id_, settings_.caches);
  lists.push_back(configured_.caches);
  // Last to be redirected and first to be restored, so that no other record then leads to it.
  lists.push_back(settings_.caches);
  const SsdLists in_reverse(lists.rbegin(), lists.rend());
  std::set<CacheId> held = {id_};
  for (const std::vector<std::string>& list : lists) {
    const std::vector<CacheId> earlier = SsdMoves::load(state_, list).caches;
    held.insert(earlier.begin(), earlier.end());
  }
  Replacement replacement = co_await prepare(request, seat);
  const CacheId id = replacement.members.id;
  held.insert(id);
  const std::vector<CacheId> ids(held.begin(), held.end());
  std::vector<std::string> paths;
  if (seat) {
    paths = settings_.caches;
    std::erase(paths, cache.members().ssds[*seat].name);
  }
  paths.push_back(*request.device);

  const SsdMoves back = moves_to(settings_.caches, cache.members(), ids);
  const SsdMoves forth = moves_to(paths, replacement.members, ids);
  const std::vector<VolumeStats> volumes = cache.stats().volumes;
  const Cache::Commit commit = [&](bool onward) {
    return onward ? record_move(forth, lists, id, volumes) : redirect(back, in_reverse);
  };
  log_info("moving to {}", *request.device);
  TaskGroup reporter(loop_);
  reporter.spawn(report_progress(loop_, cache, std::nullopt, on_progress));
  const Status status = co_await cache.replace(replacement, commit);
  reporter.cancel();
  status.or_throw();

  settings_.caches = paths;
  const CacheId old_id = std::exchange(id_, id);
  if (running_.ublk != nullptr) running_.ublk->follow_cache();
  if (old_id != id) {
    const LiveChanges none;
    const Status removed = co_await none.store(state_, old_id);
    if (!removed.ok()) log_warning("{}", removed.message());
  }
  log_info("cache {} is now on {}", to_string(id), fmt::join(paths, ", "));
  Replaced replaced{*request.device, replacement.seat};
  replaced.notice.config_lines.push_back(cache_config_line(settings_));
  co_return replaced;
}

Task<std::string> Steward::finish(Replaced replaced, const OnProgress& on_progress,
                                  const bool& stopping) {
  Status status;
  Bytes total;
  CacheStats cache = running_.cache->stats();
  for (; replaced.seat < cache.ssds.size(); cache = running_.cache->stats()) {
    const SsdStats ssd = cache.ssds[replaced.seat];
    if (ssd.state == SsdStats::State::kFailed)
      status = Status(EIO, fmt::format("{} has failed: {}", ssd.name, ssd.failure));
    if (ssd.state != SsdStats::State::kStale || ssd.name != replaced.ssd) break;
    if (stopping) {
      status = Status(ESHUTDOWN, "the daemon is stopping; its next start rebuilds the mirror");
      break;
    }
    total = std::max(total, ssd.to_rebuild);
    on_progress({total - ssd.to_rebuild, total, true});
    co_await loop_.sleep(std::chrono::milliseconds(250));
  }
  co_return replace_document(cache, replaced.ssd, replaced.notice, status);
}

}  // namespace tenure
