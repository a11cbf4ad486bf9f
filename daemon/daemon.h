#pragma once

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "config/settings.h"
#include "daemon/control/protocol.h"
#include "daemon/control/recording.h"
#include "daemon/front_ends/front_end_threads.h"
#include "daemon/front_ends/nbd/server.h"
#include "daemon/front_ends/nbd/tls_credentials.h"
#include "daemon/front_ends/ublk/front_end.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/listener.h"
#include "daemon/host/service_thread.h"
#include "daemon/host/state_directory.h"
#include "daemon/monitoring/problems.h"
#include "daemon/monitoring/snapshot.h"
#include "daemon/monitoring/stall_monitor.h"
#include "daemon/steward.h"

namespace tenure {

/// `tenure serve`. The thread that makes it is the home I/O thread: it alone manages the cache and
/// the front ends. The service thread reaches them by posting to the loop.
class Daemon {
 public:
  /// Opens the devices and refuses what it can before recovery. No other thread may exist yet.
  Daemon(Settings settings, Steward::ReadSettings read_again);

  /// Recovers, serves until a signal or until no volume is left, and stops. Throws Failure.
  void run();

 private:
  /// A detach whose answer waits until its disks are closed, so that the caller can use them.
  struct Parting {
    ClientId client;
    DetachOutcome outcome;
  };

  void open_devices();
  /// Closes the SSDs that the cache no longer uses, and watches those that it does.
  void watch_ssds(const CacheMembers& members, const std::string& fresh = "");
  void recover();
  Status start_serving();
  void start_listening();
  void start_reporting();
  Task<> wait_for_parting_or_stop();
  void finish_partings();
  void begin_stop();
  Task<Status> shut_down();
  void release_devices();

  // On the service thread.
  void on_signal(int signal);
  void on_scrape(ClientId client, const std::string& head);
  void on_control(ClientId client, const std::string& line);
  void on_record(ClientId client, RecordRequest request);
  void report(const Snapshot* now, const std::string& sign_of_life);
  /// Calls back on the service thread, with nothing if the daemon is stopping.
  void with_snapshot(std::function<void(const Snapshot*)> use);

  [[nodiscard]] Snapshot snapshot() const;
  static std::string stopping_document();
  Task<> handle_control(ClientId client, ControlRequest request);
  Task<> detach(ClientId client, const DetachRequest& request, const OnProgress& on_progress);
  /// Takes the turn for a change, and gives its document.
  Task<std::string> change(const ControlRequest& request, const OnProgress& on_progress);
  Task<> await_disks();
  Task<> follow_growth();
  void end_turn(const std::string& fresh_ssd = "");

  const Settings configured_;
  Settings settings_;     ///< With the changes that were made while running.
  CacheOptions options_;  ///< As of the start.
  std::unique_ptr<const nbd::TlsCredentials> tls_;
  std::optional<Preloader> preloader_;
  std::unique_ptr<EventLoop> owned_loop_;
  EventLoop* loop_;
  bool stopping_ = false;
  bool setting_ = false;    ///< A change is running. They take turns.
  bool reshaping_ = false;  ///< It may stop the shards, so flushes and detaches wait.
  bool replacing_ = false;  ///< It may take long, so others are refused.
  size_t flushes_ = 0;
  std::list<DetachRequest> detaching_;         ///< Those for one volume take turns.
  Health reported_health_ = Health::kHealthy;  ///< Of the service thread.
  WaitQueue changed_;
  std::vector<Parting> partings_;
  std::vector<VolumeStats> detached_;

  std::optional<CacheDevices> devices_;
  Bytes memory_needed_;
  std::list<Listener> nbd_listeners_;
  std::optional<Listener> control_listener_;
  /// The control socket that commands find by themselves.
  std::optional<Listener> listed_listener_;
  std::optional<Listener> metrics_listener_;
  std::optional<StateDirectory> state_;
  std::optional<CustodyLedger> ledger_;
  std::optional<Steward> steward_;
  std::map<std::string, NvmeMonitor> nvme_;  ///< By SSD, as are the monitors.
  std::map<std::string, StallMonitor> flash_monitors_;
  std::optional<StallMonitor> state_monitor_;
  CacheDevices::Hurry hurry_;  ///< From when it is to stop.

  std::optional<LoopThreads> threads_;
  std::optional<FrontEndThreads> front_ends_;
  std::optional<Recorder> recorder_;
  std::unique_ptr<Cache> cache_;
  std::optional<NbdServer> nbd_;
  std::optional<UblkFrontEnd> ublk_;
  TaskGroup tasks_;
  ServiceThread service_;
};

}  // namespace tenure
