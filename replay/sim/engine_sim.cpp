#include "replay/sim/engine_sim.h"

#include <fmt/core.h>

#include "base/large_array.h"
#include "base/text.h"
#include "ftl/cache.h"
#include "io/null_device.h"
#include "io/sim_loop.h"

namespace tenure {
namespace {

Task<Status> start_request(Cache& cache, VolumeId volume, const TraceRequest& request,
                           std::span<std::byte> buffer) {
  const Extent& extent = request.extent;
  switch (request.op) {
    case TraceOp::kRead:
      return cache.read(volume, extent.offset, buffer.first(extent.length.count));
    case TraceOp::kWrite:
      return cache.write(volume, extent.offset, buffer.first(extent.length.count));
    case TraceOp::kDiscard:
      return cache.discard(volume, extent);
    default:
      return cache.flush(volume);
  }
}

SimResult result_from(const CacheStats& stats) {
  SimResult result{.cache_size = stats.data_size,
                   .block_read_hits = stats.volumes.front().counters.block_read_hits,
                   .dram_hits = stats.flash.dram_block_hits,
                   .written = stats.flash.written,
                   .erasures = stats.flash.erasures};
  for (const PolicyGauge& gauge : stats.policy_gauges) {
    result.figures.push_back({gauge.name, gauge.value});
  }
  return result;
}

}  // namespace

CachePlan plan_for(const SimCase& sim_case) {
  Result<CachePlan> plan =
      CachePlan::for_data(sim_case.cache_size, sim_case.container_size, sim_case.shards);
  if (!plan.ok()) {
    throw UsageError(fmt::format("--cache-size {} with --container-size {}: {}",
                                 format_bytes(sim_case.cache_size),
                                 format_bytes(sim_case.container_size), plan.status().message()));
  }
  return *plan;
}

CacheOptions cache_options_for(const SimCase& sim_case, PolicyRecipe policy) {
  return {.mode = sim_case.mode,
          .policy = std::move(policy),
          .budget = sim_case.budget,
          .dram = sim_case.dram,
          .disk_cost = sim_case.disk_cost,
          .read_around = sim_case.read_around,
          .trim = sim_case.trim,
          .max_dirty_age = sim_case.max_dirty_age.value_or(std::chrono::years(100))};
}

SimResult simulate_engine(const Trace& trace, const SimCase& sim_case, PolicyRecipe policy,
                          Device& flash, Progress& progress) {
  const TraceSummary& summary = trace.summary();
  SimLoop loop;
  NullDevice disk("trace", summary.address_space);
  MemoryLedger ledger;
  CacheOptions options = cache_options_for(sim_case, std::move(policy));
  const std::unique_ptr<Cache> cache =
      loop.run(Cache::open_blank(loop, flash, plan_for(sim_case), {{"trace", &disk}},
                                 std::move(options), ledger))
          .or_throw();
  const VolumeId volume = cache->volumes().front();
  AlignedBuffer buffer(summary.largest_request.count);  // Never touched, so it takes no memory.

  const Instant start = loop.now();
  const std::unique_ptr<TraceSource> source = trace.read();
  uint64_t done = 0;
  for (TraceRequest request; source->next(request);) {
    loop.advance_to(start + request.time);
    loop.run(start_request(*cache, volume, request, buffer.span())).or_throw();
    if (request.moves_data()) progress.set(++done, summary.requests);
  }
  loop.run(cache->drain()).or_throw();
  SimResult result = result_from(cache->stats());
  loop.run(cache->destage_all()).status.or_throw();
  result.disk = cache->stats().volumes.front().disk;
  return result;
}

}  // namespace tenure
