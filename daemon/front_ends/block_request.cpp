#include "daemon/front_ends/block_request.h"
#include "daemon/front_ends/recorder.h"

namespace tenure {
namespace {

Task<Status> begin_request(Cache& cache, const BlockRequest& request) {
  const Extent extent = request.extent;
  Durability durability =
      request.outlasts_process ? Durability::kOutlastsProcess : Durability::kVolatile;
  if (request.fua) durability = Durability::kDurable;
  switch (request.kind) {
    case RequestKind::kRead:
      return cache.read(request.volume, extent.offset, {request.data, extent.length.count});
    case RequestKind::kWrite:
      return cache.write(request.volume, extent.offset, {request.data, extent.length.count},
                         durability);
    case RequestKind::kDiscard:
      return cache.discard(request.volume, extent, durability);
    case RequestKind::kWriteZeroes:
      return cache.write_zeroes(request.volume, extent, request.may_unmap, durability);
    case RequestKind::kPrefetch:
      return cache.prefetch(request.volume, extent);
    case RequestKind::kFlush:
      break;
  }
  return cache.flush(request.volume);
}

}  // namespace

Task<Status> execute(Loop& loop, Cache& cache, FrontEndStats& stats, BlockRequest request) {
  const Instant start = loop.now();
  if (stats.tap != nullptr) stats.tap->note({start, request.extent, request.volume, request.kind});
  ++stats.requests_in_flight;
  Status status = co_await begin_request(cache, request);
  --stats.requests_in_flight;
  const Duration took = loop.now() - start;
  stats.latencies[raw(request.kind)].record(took);
  AnsweredRequests& answered = stats.by_volume[raw(request.volume) % kMaxVolumes];
  ++answered.count;
  answered.time += took;
  co_return status;
}

}  // namespace tenure
