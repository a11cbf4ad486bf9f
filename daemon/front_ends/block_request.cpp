#include "daemon/front_ends/block_request.h"

namespace tenure {
namespace {

Task<Status> begin_request(Cache& cache, const BlockRequest& request) {
  const Extent extent = request.extent;
  switch (request.kind) {
    case RequestKind::kRead:
      return cache.read(request.volume, extent.offset, {request.data, extent.length.count});
    case RequestKind::kWrite:
      return cache.write(request.volume, extent.offset, {request.data, extent.length.count});
    case RequestKind::kDiscard:
      return cache.discard(request.volume, extent);
    case RequestKind::kWriteZeroes:
      return cache.write_zeroes(request.volume, extent, request.may_unmap);
    case RequestKind::kPrefetch:
      return cache.prefetch(request.volume, extent);
    case RequestKind::kFlush:
      break;
  }
  return cache.flush(request.volume);
}

bool changes_data(RequestKind kind) {
  return kind == RequestKind::kWrite || kind == RequestKind::kDiscard ||
         kind == RequestKind::kWriteZeroes;
}

}  // namespace

Task<Status> execute(Loop& loop, Cache& cache, FrontEndStats& stats, BlockRequest request) {
  const Instant start = loop.now();
  ++stats.requests_in_flight;
  Status status = co_await begin_request(cache, request);
  if (request.fua && changes_data(request.kind) && status.ok()) {
    status = co_await cache.flush(request.volume);
  }
  --stats.requests_in_flight;
  stats.latencies[raw(request.kind)].record(loop.now() - start);
  co_return status;
}

}  // namespace tenure
