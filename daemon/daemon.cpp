#include "daemon/daemon.h"

#include <fmt/format.h>
#include <systemd/sd-daemon.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

#include "base/log.h"
#include "base/text.h"
#include "config/values.h"
#include "daemon/control/documents.h"
#include "daemon/host/known_disks.h"
#include "daemon/host/run_directory.h"
#include "daemon/memory.h"
#include "daemon/monitoring/drive_warnings.h"
#include "daemon/monitoring/metrics.h"
#include "daemon/monitoring/metrics_http.h"

namespace tenure {
namespace {

void notify_systemd(const std::string& state) { sd_notify(0, state.c_str()); }

/// Sets what threads inherit, before the loop starts any.
std::unique_ptr<EventLoop> prepare_process(const Settings& settings) {
  ServiceThread::reserve_signals();
  if (settings.ublk)
    UblkFrontEnd::prepare(settings.nbd.empty() ? "" : to_string(settings.nbd.front()));
  return EventLoop::create();
}

const char* describe_tls(const TlsSettings& tls) {
  if (tls.mode() == TlsMode::kOn) return "TLS is offered, and so is plain text";
  if (!tls.authenticates())
    return "TLS is required; without --tls-verify-peer, any client is admitted";
  return tls.psk.empty() ? "TLS is required, with a client certificate"
                         : "TLS is required, with a pre-shared key";
}

std::string one_line_status(const Snapshot& now) {
  const CacheStats& cache = now.cache;
  const Condition condition = condition_of(now);
  return fmt::format("STATUS={}: {} cached, {} dirty{}",
                     cache.flash_failed ? "THE SSD HAS FAILED" : mode_name(cache.mode),
                     format_bytes(cache.cached), format_bytes(cache.dirty),
                     condition.problems.empty() ? "" : ". " + condition.problems.front());
}

}  // namespace

Daemon::Daemon(Settings settings, Steward::ReadSettings read_again)
    : configured_(std::move(settings)),
      settings_(configured_),
      options_(cache_options(settings_)),
      tls_(nbd::TlsCredentials::load(settings_.tls)),
      owned_loop_(prepare_process(settings_)),
      loop_(owned_loop_.get()),
      changed_(*loop_),
      tasks_(*loop_),
      service_([this](int signal) { on_signal(signal); }) {
  if (!settings_.preload.empty()) preloader_.emplace(settings_);
  // Devices come before sockets: a second daemon on the same cache must leave the first's alone.
  open_devices();
  for (const SocketAddress& address : settings_.nbd)
    nbd_listeners_.emplace_back(address, settings_.allow_remote || settings_.tls.authenticates());
  if (!settings_.control.empty())
    control_listener_.emplace(SocketAddress{settings_.control}, false);
  if (const auto path = claim_daemon_socket())
    listed_listener_.emplace(SocketAddress{*path}, false);
  if (settings_.metrics) metrics_listener_.emplace(*settings_.metrics, settings_.allow_remote);

  const CachePlan& plan = devices_->members().plan;
  memory_needed_ = daemon_memory_needed(plan, settings_);
  require_memory(memory_needed_, "raise the limit, lower --dram, or format a smaller cache");
  log_info("cache {}: {}, needs up to {} of memory", fmt::join(settings_.caches, ", "),
           devices_->members().has_any() ? format_bytes(plan.data_size()) : "missing",
           format_bytes(memory_needed_));

  state_.emplace(*loop_, settings_.state_dir);
  if (state_->is_volatile()) {
    log_warning(
        "the state directory {} is in memory; after a reboot, a cache that failed could be "
        "trusted again. Give a --state-dir on a disk",
        state_->path().string());
  }
  steward_.emplace(*loop_, configured_, std::move(read_again), settings_, *devices_, *state_);
  options_ = steward_->options();
  for (const Ssd& ssd : devices_->members().ssds) {
    if (ssd.device == nullptr)
      log_error("going on without {}: {}", ssd.name, ssd.trouble.message());
  }
  watch_ssds(devices_->members());
  threads_.emplace(*loop_, daemon_threads(plan, settings_));
  front_ends_.emplace(*threads_);
  recorder_.emplace(*front_ends_);
  state_monitor_.emplace(*loop_, state_->watch(), "the state directory " + state_->path().string());
}

void Daemon::open_devices() {
  StateDirectory records(*loop_, settings_.state_dir, StateDirectory::Use::kOnlyRead);
  settings_.caches = follow_replacements(*loop_, records, configured_.caches);
  devices_.emplace(*loop_, settings_, records);
}

void Daemon::watch_ssds(const CacheMembers& members, const std::string& fresh) {
  flash_monitors_.clear();
  devices_->keep_only(members);
  nvme_.erase(fresh);
  for (const Ssd& ssd : members.ssds) {
    if (ssd.device == nullptr) continue;
    nvme_.try_emplace(ssd.name, ssd.name);
    StallMonitor& monitor =
        flash_monitors_
            .try_emplace(ssd.name, *loop_, devices_->watch_of(ssd.name), "the SSD " + ssd.name)
            .first->second;
    if (stopping_) monitor.begin_stop();
  }
  std::erase_if(nvme_, [this](const auto& each) { return !flash_monitors_.contains(each.first); });
  memory_needed_ = daemon_memory_needed(members.plan, settings_);
}

void Daemon::run() {
  try {
    recover();
  } catch (...) {
    release_devices();
    throw;
  }
  Status status = stopping_ ? Status() : start_serving();
  while (status.ok() && !stopping_) {
    loop_->run(wait_for_parting_or_stop());
    if (!stopping_) finish_partings();
  }
  status.update(loop_->run(shut_down()));

  const CacheStats last = cache_->stats();
  Bytes dirty = last.dirty;
  for (const VolumeStats& volume : last.absent) dirty += volume.dirty;
  ublk_.reset();
  nbd_.reset();
  cache_.reset();
  nbd_listeners_.clear();
  control_listener_.reset();
  listed_listener_.reset();
  metrics_listener_.reset();
  release_devices();
  finish_partings();
  service_.stop();
  status.or_throw();
  if (dirty == 0_B) return log_info("stopped");
  log_warning(
      "stopped with {} of dirty data on the cache; before using the disks without Tenure, run "
      "'tenure flush --cache PATH --backing PATH'",
      format_bytes(dirty));
}

void Daemon::release_devices() {
  stopping_ = true;
  flash_monitors_.clear();
  hurry_.clear();
  devices_->close_disks(owned_loop_);
  devices_.reset();
}

void Daemon::recover() {
  notify_systemd("STATUS=Recovering the cache");
  cache_ = steward_->open_cache(threads_->loops(), ledger_.emplace(devices_->ledger_over(*state_)));
  const CacheStats stats = cache_->stats();
  remember_disks(state_->path(), devices_->backings(), stats.volumes);
  heed_drive_warnings(snapshot(), *cache_);
  log_info("{} in {:.2f} s: {} cached, {} dirty",
           stats.recovery.clean_stop ? "opened" : "recovered from a crash",
           to_seconds(stats.recovery.took), format_bytes(stats.cached), format_bytes(stats.dirty));
  for (const VolumeStats& volume : stats.volumes) {
    log_info("volume {}: {}, {}", volume.name, volume.device, format_bytes(volume.size));
  }
}

Status Daemon::start_serving() {
  nbd_.emplace(*front_ends_, *cache_, NbdLimits(), tls_.get());
  try {
    if (settings_.ublk) {
      ublk_.emplace(*front_ends_, *cache_, state_->path());
      loop_->run(ublk_->start()).or_throw();
    } else {
      for (const VolumeStats& volume : cache_->stats().volumes) {
        UblkFrontEnd::remove_left_device(volume.identity, state_->path());
      }
    }
    if (!settings_.ublk && settings_.nbd.empty()) {
      log_warning("neither --nbd nor --ublk is given, so no client can reach the volumes");
    }
    Steward::Running running{cache_.get(), &*nbd_, ublk_ ? &*ublk_ : nullptr};
    for (const Listener& listener : nbd_listeners_)
      running.nbd_addresses.push_back(listener.address());
    steward_->take_over(std::move(running));
    tasks_.spawn(await_disks());
    tasks_.spawn(follow_growth());
    if (preloader_) tasks_.spawn(preloader_->run(*loop_, *cache_));
    start_listening();
  } catch (const Failure& failure) {
    return {EIO, failure.what()};
  }
  start_reporting();
  log_info("ready: {}, policy {}, write budget {}", mode_name(options_.mode), options_.policy.name,
           format_budget(options_.budget));
  return {};
}

void Daemon::start_listening() {
  if (metrics_listener_) {
    service_.answer(metrics_listener_->listen(), MetricsRequest::kTerminator,
                    [this](ClientId client, const std::string& head) { on_scrape(client, head); });
  }
  for (std::optional<Listener>* control : {&listed_listener_, &control_listener_}) {
    if (!*control) continue;
    service_.answer((*control)->listen(), "\n",
                    [this](ClientId client, const std::string& line) { on_control(client, line); });
  }
  for (Listener& listener : nbd_listeners_) {
    service_.accept(listener.listen(), [this](FileDescriptor accepted) {
      loop_->post([this, socket = std::make_shared<FileDescriptor>(std::move(accepted))] {
        if (!stopping_) nbd_->adopt(std::move(*socket));
      });
    });
    log_info("NBD on {}", to_string(listener.address()));
  }
  if (tls_ && !nbd_listeners_.empty()) log_info("{}", describe_tls(settings_.tls));
  if (metrics_listener_) log_info("metrics on {}", to_string(metrics_listener_->address()));
}

void Daemon::start_reporting() {
  notify_systemd("READY=1\n" + one_line_status(snapshot()));
  Duration period = std::chrono::seconds(10);
  std::string sign_of_life;
  if (uint64_t microseconds = 0; sd_watchdog_enabled(0, &microseconds) > 0) {
    period = std::min<Duration>(period, std::chrono::microseconds(microseconds / 4));
    sign_of_life = "WATCHDOG=1\n";
  }
  // A snapshot takes a turn of the loop, so the watchdog hears nothing if the I/O thread is stuck.
  service_.every(period, [this, sign_of_life] {
    with_snapshot([this, sign_of_life](const Snapshot* now) { report(now, sign_of_life); });
  });
}

void Daemon::report(const Snapshot* now, const std::string& sign_of_life) {
  notify_systemd(sign_of_life + (now != nullptr ? one_line_status(*now) : "STATUS=Stopping"));
  if (now == nullptr) return;
  const Condition condition = condition_of(*now);
  if (std::exchange(reported_health_, condition.health) == condition.health) return;
  if (condition.problems.empty()) return log_info("the cache is healthy again");
  log_warning("the state is now {}. {}", condition.state(), fmt::join(condition.problems, " "));
}

Task<> Daemon::wait_for_parting_or_stop() {
  while (!stopping_ && partings_.empty()) co_await changed_.wait();
}

void Daemon::finish_partings() {
  const std::vector<Parting> partings = std::exchange(partings_, {});
  for (const Parting& parting : partings) {
    for (const DetachOutcome::Volume& volume : parting.outcome.volumes) {
      if (devices_ && volume.detached()) devices_->close_disk(volume.stats.name);
    }
  }
  if (devices_) loop_->run(devices_->wait_for_closed_disks());
  for (const Parting& parting : partings)
    service_.finish(parting.client, detach_document(parting.outcome));
}

void Daemon::begin_stop() {
  stopping_ = true;
  changed_.notify_all();
  if (!devices_ || !state_monitor_ || !hurry_.empty()) return;
  hurry_ = devices_->hurry();
  for (auto& [name, monitor] : flash_monitors_) monitor.begin_stop();
  state_monitor_->begin_stop();
}

Task<Status> Daemon::shut_down() {
  begin_stop();
  service_.post([] { notify_systemd("STOPPING=1\nSTATUS=Stopping"); });
  co_await cache_->stop_detaching();
  while (setting_ || !detaching_.empty()) co_await changed_.wait();
  Status status;
  if (nbd_) co_await nbd_->stop();
  if (ublk_) status = co_await ublk_->stop();
  const Status stopped = co_await cache_->stop();
  status.update(stopped);
  const Status joined = co_await tasks_.join();
  status.update(joined);
  co_return status;
}

void Daemon::on_signal(int signal) {
  if (signal == SIGHUP) {
    return log_info("SIGHUP is ignored; use 'tenure set', or restart to read the settings again");
  }
  log_info("stopping on {}", signal == SIGINT ? "SIGINT" : "SIGTERM");
  loop_->post([this] { begin_stop(); });
}

void Daemon::on_scrape(ClientId client, const std::string& head) {
  const MetricsRequest request(head);
  if (request.refusal()) return service_.finish(client, *request.refusal());
  with_snapshot([this, client, request](const Snapshot* now) {
    service_.finish(
        client, now != nullptr ? request.response(render_metrics(*now)) : request.unavailable());
  });
}

void Daemon::on_record(ClientId client, RecordRequest request) {
  loop_->post([this, client, request] {
    if (stopping_) return service_.finish(client, stopping_document());
    service_.post([this, client, answer = answer_record_request(*recorder_, *cache_, request)] {
      service_.finish(client, answer());
    });
  });
}

void Daemon::on_control(ClientId client, const std::string& line) {
  if (const auto record = decode_record_request(line)) return on_record(client, *record);
  Result<ControlRequest> request = decode_request(line);
  if (!request.ok()) return service_.finish(client, error_document(request.status()));
  if (request->kind != ControlRequest::Kind::kStatus) {
    return loop_->post(
        [this, client, request = *request] { tasks_.spawn(handle_control(client, request)); });
  }
  with_snapshot([this, client](const Snapshot* now) {
    service_.finish(client, now != nullptr ? status_document(*now) : stopping_document());
  });
}

void Daemon::with_snapshot(std::function<void(const Snapshot*)> use) {
  loop_->post([this, use = std::move(use)] {
    const auto now = stopping_ ? nullptr : std::make_shared<Snapshot>(snapshot());
    if (now) heed_drive_warnings(*now, *cache_);
    service_.post([use, now] { use(now.get()); });
  });
}

Snapshot Daemon::snapshot() const {
  Snapshot now{.cache = cache_->stats(),
               .cache_device = settings_.caches.front(),
               .detached = detached_,
               .disk_health = devices_->disk_health(),
               .state_stall = state_monitor_->stall(),
               .front_ends = front_ends_->total(),
               .max_dirty_share = options_.max_dirty_share,
               .max_dirty_age = options_.max_dirty_age,
               .memory_needed = memory_needed_,
               .endurance = settings_.endurance};
  now.awaited = steward_->awaited(now.cache);
  now.has_no_ssd = !devices_->members().has_any();
  if (now.has_no_ssd) {
    // The layout that the engine then has is only a stand-in.
    now.cache.data_size = 0_B;
    now.cache.data_containers = 0;
    now.cache.containers = {};
    for (SsdStats& ssd : now.cache.ssds) ssd.data_size = 0_B;
  }
  for (const auto& [name, monitor] : flash_monitors_)
    now.drives[name] = {monitor.stall(), nvme_.at(name).latest()};
  if (now.cache.ssds.size() == 1) now.nvme = now.drives[now.cache_device].nvme;
  for (const Listener& listener : nbd_listeners_)
    now.nbd_addresses.push_back(to_string(listener.address()));
  now.tls_mode = kTlsModeNames[raw(settings_.tls.mode())];
  if (tls_ && tls_->expiry()) now.tls_expiry = to_seconds(tls_->expiry()->time_since_epoch());
  if (listed_listener_) now.control = listed_listener_->address().path;
  if (control_listener_) now.control = settings_.control;
  if (metrics_listener_) now.metrics_address = to_string(metrics_listener_->address());
  if (preloader_) now.preload = preloader_->progress();
  for (const VolumeStats& volume : now.cache.volumes) {
    const std::string path = ublk_ ? ublk_->device_path(volume.id) : "";
    if (!path.empty()) now.block_devices[volume.id] = path;
  }
  return now;
}

}  // namespace tenure
