#pragma once

#include <deque>
#include <list>
#include <optional>
#include <vector>

#include "daemon/front_ends/front_end_stats.h"
#include "daemon/front_ends/front_end_threads.h"
#include "daemon/front_ends/nbd/seat.h"
#include "ftl/cache.h"
#include "io/event_loop.h"
#include "io/mutex.h"
#include "io/task_group.h"

namespace tenure {

namespace nbd {
class Connection;
struct Export;
class TlsCredentials;
}  // namespace nbd

struct NbdLimits {
  size_t max_connections = 128;
  Duration handshake_time = std::chrono::seconds(30);
  /// How long a stopping server waits for a client to take its last replies.
  Duration drain_time = std::chrono::seconds(2);
};

namespace nbd {

/// What the connections of one thread share.
struct Surroundings {
  EventLoop& loop;
  Cache& cache;
  FrontEndStats& stats;
  NbdLimits limits;
  const TlsCredentials* tls;  ///< Null if TLS is off.
  Mutex tls_turn{loop};       ///< Handshakes compute one at a time.
  // Anyone who reaches the port can cause a warning, so they are rationed.
  Instant next_warnings = Instant::min();
  uint32_t warnings_left = 0;
};

}  // namespace nbd

/// Serves each of a cache's volumes as an NBD export under its name. The first is also the default
/// export. Call it on the home thread; it gives each connection to the thread that has the fewest.
/// The arguments must outlive the server.
class NbdServer {
 public:
  NbdServer(FrontEndThreads& threads, Cache& cache, NbdLimits limits = {},
            const nbd::TlsCredentials* tls = nullptr);
  ~NbdServer();

  /// For when the first volume is not there from the start.
  void set_default(std::optional<VolumeId> volume) { default_volume_ = volume; }

  /// Serves an accepted Unix or TCP socket. After stop(), or with too many open, it is closed.
  /// With TLS, it first takes the place of the client that has been negotiating longest, if any is.
  void adopt(FileDescriptor socket);

  /// Answers the requests that have begun and closes every connection. Call it before
  /// Cache::stop(), and before destruction.
  Task<> stop();

 private:
  /// The connections of one thread. Home has `count`, and the thread has the rest.
  struct Lane {
    nbd::Surroundings surroundings;
    size_t count = 0;
    std::list<nbd::Connection*> open;
  };

  bool make_room();
  Task<> serve(FileDescriptor socket);
  Task<> run_connection(size_t thread, nbd::Seat& seat, std::vector<nbd::Export> exports);
  Task<> stop_connections(size_t thread);

  FrontEndThreads& threads_;
  Cache& cache_;
  NbdLimits limits_;
  // Never reassigned after a detach, or a client that reconnects would get the wrong disk.
  std::optional<VolumeId> default_volume_;
  bool has_tls_;
  bool stopping_ = false;
  std::list<nbd::Seat> seats_;  // Oldest first.
  std::deque<Lane> lanes_;
  TaskGroup tasks_;
};

}  // namespace tenure
