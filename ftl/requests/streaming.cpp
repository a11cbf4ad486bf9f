#include "ftl/requests/streaming.h"

#include <algorithm>

namespace tenure {

std::optional<BlockKey> streamed_from(const Request& request, Extent step) {
  // A shorter run may well end within the cached stretch, which then saves its transfer.
  constexpr Bytes kLongRun = 512_KiB;
  constexpr double kLongestSearch = 1024;
  const Offset head = request.volume.head();
  if (head < step.offset || head >= step.end() || request.kind != Access::Kind::kRead ||
      request.run_before + (step.offset - request.extent.offset) < kLongRun ||
      !request.engine.context.options.policy.reads_around) {
    return std::nullopt;
  }
  const DiskCost cost = request.volume.cost();
  if (cost.charges_by_the_byte()) return std::nullopt;
  const auto worth_a_seek = static_cast<uint64_t>(std::min(
      to_seconds(cost.latency) / cost.transfer_seconds(blocks_to_bytes(1)), kLongestSearch));
  const BlockKey first(request.volume.id(), head.value / kBlockSize);
  for (uint64_t i = 0; i < worth_a_seek && request.volume.is_cacheable(first + i); ++i) {
    if (!request.engine.catalog.find(first + i)) return first;
  }
  return std::nullopt;
}

}  // namespace tenure
