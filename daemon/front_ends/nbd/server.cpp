#include "daemon/front_ends/nbd/server.h"

#include <bit>

#include "base/log.h"
#include "daemon/front_ends/nbd/connection.h"

namespace tenure {

NbdServer::NbdServer(EventLoop& loop, Cache& cache, FrontEndStats& stats, NbdLimits limits)
    : loop_(loop), cache_(cache), stats_(stats), limits_(limits), tasks_(loop) {
  const std::vector<VolumeId> volumes = cache.volumes();
  if (!volumes.empty()) default_volume_ = volumes.front();
}

NbdServer::~NbdServer() = default;

void NbdServer::adopt(FileDescriptor socket) {
  if (stopping_) return;
  if (connections_.size() < limits_.max_connections) {
    tasks_.spawn(serve(std::move(socket)));
  } else if (std::has_single_bit(++stats_.connections_refused)) {
    log_warning("refused an NBD connection, {} so far: {} are open, which is the limit",
                stats_.connections_refused, connections_.size());
  }
}

Task<> NbdServer::stop() {
  stopping_ = true;
  for (nbd::Connection* connection : connections_) connection->stop();
  co_await tasks_.wait_for_at_most(0);
}

Task<> NbdServer::serve(FileDescriptor socket) {
  std::vector<nbd::Export> exports;
  for (const VolumeStats& volume : cache_.stats().volumes) {
    exports.push_back({.name = volume.name,
                       .volume = volume.id,
                       .size = volume.size,
                       .is_default = volume.id == default_volume_});
  }
  const auto connection =
      std::make_unique<nbd::Connection>(loop_, cache_, stats_, limits_, std::move(socket));
  const auto position = connections_.insert(connections_.end(), connection.get());
  ++stats_.connections_accepted;
  ++stats_.connections_open;
  co_await connection->run(std::move(exports));
  --stats_.connections_open;
  connections_.erase(position);
}

}  // namespace tenure
