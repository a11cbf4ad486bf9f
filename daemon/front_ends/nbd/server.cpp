#include "daemon/front_ends/nbd/server.h"

#include <algorithm>
#include <bit>

#include "base/log.h"
#include "daemon/front_ends/nbd/connection.h"

namespace tenure {

NbdServer::NbdServer(FrontEndThreads& threads, Cache& cache, NbdLimits limits,
                     const nbd::TlsCredentials* tls)
    : threads_(threads),
      cache_(cache),
      limits_(limits),
      has_tls_(tls != nullptr),
      tasks_(threads.home()) {
  for (size_t thread = 0; thread < threads.size(); ++thread)
    lanes_.push_back({{threads.loop(thread), cache, threads.stats(thread), limits, tls}});
  const std::vector<VolumeId> volumes = cache.volumes();
  if (!volumes.empty()) default_volume_ = volumes.front();
}

NbdServer::~NbdServer() = default;

void NbdServer::adopt(FileDescriptor socket) {
  if (stopping_) return;
  uint64_t& refused = threads_.stats(0).connections_refused;
  if (make_room()) {
    tasks_.spawn(serve(std::move(socket)));
  } else if (std::has_single_bit(++refused)) {
    log_warning("refused an NBD connection, {} so far: {} are open, which is the limit", refused,
                limits_.max_connections);
  }
}

// Otherwise strangers could keep out the clients that have credentials, just by connecting.
bool NbdServer::make_room() {
  constexpr size_t kMostLeavingForEachSeat = 3;
  const size_t limit = limits_.max_connections;
  const auto leaving =
      static_cast<size_t>(std::ranges::count_if(seats_, &nbd::Seat::is_taken_away));
  if (seats_.size() - leaving < limit) return true;
  if (!has_tls_ || leaving >= kMostLeavingForEachSeat * limit) return false;
  for (nbd::Seat& seat : seats_) {
    if (seat.take_away()) return true;
  }
  return false;
}

Task<> NbdServer::stop() {
  stopping_ = true;
  // Hops keep their order, so every connection has reached its thread before this does.
  for (size_t thread = 0; thread < lanes_.size(); ++thread)
    co_await run_on(threads_.home(), threads_.loop(thread), stop_connections(thread));
  co_await tasks_.wait_for_at_most(0);
}

Task<> NbdServer::stop_connections(size_t thread) {
  for (nbd::Connection* connection : lanes_[thread].open) connection->stop();
  co_return;
}

Task<> NbdServer::serve(FileDescriptor socket) {
  std::vector<nbd::Export> exports;
  for (const VolumeStats& volume : cache_.stats().volumes) {
    exports.push_back({.name = volume.name,
                       .volume = volume.id,
                       .size = volume.size - volume.size % volume.geometry.sector,
                       .is_default = volume.id == default_volume_,
                       .geometry = volume.geometry,
                       .read_only = volume.options.read_only});
  }
  const auto lane = std::ranges::min_element(lanes_, {}, &Lane::count);
  const auto thread = static_cast<size_t>(lane - lanes_.begin());
  ++lane->count;
  const auto seat = seats_.emplace(seats_.end(), std::move(socket));
  Task<> connection = run_connection(thread, *seat, std::move(exports));
  co_await run_on(threads_.home(), threads_.loop(thread), std::move(connection));
  seats_.erase(seat);
  --lane->count;
}

Task<> NbdServer::run_connection(size_t thread, nbd::Seat& seat, std::vector<nbd::Export> exports) {
  FrontEndStats& stats = threads_.stats(thread);
  std::list<nbd::Connection*>& open = lanes_[thread].open;
  const auto connection = std::make_unique<nbd::Connection>(lanes_[thread].surroundings, seat);
  const auto position = open.insert(open.end(), connection.get());
  ++stats.connections_accepted;
  ++stats.connections_open;
  co_await connection->run(std::move(exports));
  --stats.connections_open;
  open.erase(position);
}

}  // namespace tenure
