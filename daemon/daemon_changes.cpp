// How the commands that change a running Daemon take turns.

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "daemon/control/documents.h"
#include "daemon/daemon.h"
#include "daemon/monitoring/drive_warnings.h"

namespace tenure {

std::string Daemon::stopping_document() {
  return error_document({ESHUTDOWN, "the daemon is stopping"});
}

Task<> Daemon::handle_control(ClientId client, ControlRequest request) {
  using Kind = ControlRequest::Kind;
  const OnProgress on_progress = [this, client](WriteOutProgress progress) {
    service_.send(client, encode_progress(progress));
  };
  // A forced detach may be what a replacement waits for.
  if (replacing_ && !(request.kind == Kind::kDetach && request.detach.force)) {
    service_.finish(
        client, error_document({EBUSY, "an SSD is being replaced; try again when that has ended"}));
  } else if (request.kind == Kind::kDetach) {
    co_await detach(client, request.detach, on_progress);
  } else if (request.kind == Kind::kFlush) {
    while (reshaping_) co_await changed_.wait();
    if (stopping_) co_return service_.finish(client, stopping_document());
    ++flushes_;
    FlushOutcome outcome = co_await flush_cache(*loop_, *cache_, on_progress);
    const Status absent = co_await steward_->check_absent_disks();
    outcome.report.status.update(absent);
    --flushes_;
    service_.finish(client, flush_document(outcome));
  } else {
    const std::string document = co_await change(request, on_progress);
    service_.finish(client, document);
  }
  changed_.notify_all();
}

Task<> Daemon::detach(ClientId client, const DetachRequest& request,
                      const OnProgress& on_progress) {
  // Before its turn, since that also ends an earlier detach that waits for a silent disk.
  if (stopping_) co_return service_.finish(client, stopping_document());
  const CacheDevices::Hurry hurry =
      request.force ? devices_->hurry(request.volume) : CacheDevices::Hurry();
  const auto overlaps = [&](const DetachRequest& other) {
    return !request.volume || !other.volume || request.volume == other.volume;
  };
  while (reshaping_ || std::ranges::any_of(detaching_, overlaps)) co_await changed_.wait();
  if (stopping_) co_return service_.finish(client, stopping_document());

  const auto turn = detaching_.insert(detaching_.end(), request);
  UblkFrontEnd* const ublk = ublk_ ? &*ublk_ : nullptr;
  DetachOutcome outcome = co_await detach_volumes(*loop_, *cache_, ublk, request, on_progress);
  for (const DetachOutcome::Volume& volume : outcome.volumes) {
    if (!volume.detached()) continue;
    log_info("volume {} is detached", volume.stats.name);
    detached_.push_back(volume.stats);
  }
  co_await steward_->forget(outcome);
  stopping_ = stopping_ || (outcome.remaining == 0 && !outcome.volumes.empty() &&
                            (!request.volume || devices_->awaited.empty()));
  partings_.push_back({client, std::move(outcome)});
  detaching_.erase(turn);
}

Task<std::string> Daemon::change(const ControlRequest& request, const OnProgress& on_progress) {
  using Kind = ControlRequest::Kind;
  while (setting_) co_await changed_.wait();
  if (stopping_) co_return stopping_document();
  const bool reshapes = request.kind == Kind::kAttach || request.kind == Kind::kReplace;
  if ((reshapes && flushes_ > 0) || (request.kind != Kind::kSet && !detaching_.empty()))
    co_return error_document(
        {EBUSY, "a flush or a detach is under way; try again when it has ended"});
  setting_ = true;
  reshaping_ = request.kind != Kind::kSet;
  replacing_ = request.kind == Kind::kReplace;
  std::string document;
  std::optional<Steward::Replaced> replaced;
  try {
    if (request.kind == Kind::kSet) document = co_await steward_->set(request);
    if (request.kind == Kind::kAttach) document = co_await steward_->attach(request);
    if (request.kind == Kind::kGrow) document = co_await steward_->grow(request);
    if (request.kind == Kind::kReplace) replaced = co_await steward_->replace(request, on_progress);
  } catch (const std::runtime_error& failure) {
    document = error_document({EIO, failure.what()});
  }
  if (replacing_ && ublk_) co_await ublk_->touch_memory();
  end_turn(replaced ? replaced->ssd : "");
  if (replaced) document = co_await steward_->finish(*replaced, on_progress, stopping_);
  co_return document;
}

void Daemon::end_turn(const std::string& fresh_ssd) {
  if (!cache_->breakdown().ok()) {
    begin_stop();
  } else if (reshaping_) {
    watch_ssds(cache_->members(), fresh_ssd);
    heed_drive_warnings(snapshot(), *cache_);
  }
  setting_ = reshaping_ = replacing_ = false;
  changed_.notify_all();
}

Task<> Daemon::follow_growth() {
  const OnProgress ignore = [](WriteOutProgress /*progress*/) {};
  ControlRequest request{.kind = ControlRequest::Kind::kGrow};
  while (!stopping_) {
    request.detach.volume =
        setting_ || !detaching_.empty() ? std::nullopt : devices_->grown_volume();
    if (request.detach.volume) co_await change(request, ignore);
    if (!stopping_) co_await changed_.wait_for(std::chrono::seconds(1));
  }
}

Task<> Daemon::await_disks() {
  while (!stopping_ && !devices_->awaited.empty()) {
    co_await changed_.wait_for(std::chrono::seconds(1));
    if (stopping_ || setting_) continue;
    std::optional<Steward::Arrival> arrival = co_await steward_->look_for_disks();
    while (arrival && !stopping_ && (setting_ || flushes_ > 0 || !detaching_.empty()))
      co_await changed_.wait();
    if (!arrival || stopping_) continue;
    setting_ = reshaping_ = true;
    co_await steward_->welcome(std::move(*arrival));
    end_turn();
  }
}

}  // namespace tenure
