#pragma once

#include <list>
#include <optional>

#include "daemon/front_ends/front_end_stats.h"
#include "ftl/cache.h"
#include "io/event_loop.h"
#include "io/task_group.h"

namespace tenure {

namespace nbd {
class Connection;
}

struct NbdLimits {
  size_t max_connections = 128;
  Duration handshake_time = std::chrono::seconds(30);
  /// How long a stopping server waits for a client to take its last replies.
  Duration drain_time = std::chrono::seconds(2);
};

/// Serves each of a cache's volumes as an NBD export under its name. The first is also the default
/// export. Everything here runs on the loop's thread, and the arguments must outlive the server.
class NbdServer {
 public:
  NbdServer(EventLoop& loop, Cache& cache, FrontEndStats& stats, NbdLimits limits = {});
  ~NbdServer();

  /// Serves an accepted Unix or TCP socket. After stop(), or with too many open, it is closed.
  void adopt(FileDescriptor socket);

  /// Answers the requests that have begun and closes every connection. Call it before
  /// Cache::stop(), and before destruction.
  Task<> stop();

 private:
  Task<> serve(FileDescriptor socket);

  EventLoop& loop_;
  Cache& cache_;
  FrontEndStats& stats_;
  NbdLimits limits_;
  // Never reassigned after a detach, or a client that reconnects would get the wrong disk.
  std::optional<VolumeId> default_volume_;
  bool stopping_ = false;
  std::list<nbd::Connection*> connections_;
  TaskGroup tasks_;
};

}  // namespace tenure
