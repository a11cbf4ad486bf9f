#include "ftl/shards/joint_allocation.h"

#include <algorithm>

#include "ftl/common/block_range.h"

namespace tenure {
namespace {

/// One question about holes. Each step can only turn holes into data, or shorten the answer.
class HoleSearch {
 public:
  HoleSearch(ShardSet& set, SharedVolume& volume, Extent blocks, size_t most_runs)
      : set_(set),
        volume_(volume),
        here_(set.home.or_own()),
        start_(blocks.offset),
        most_runs_(most_runs),
        map_{{blocks.length, true, true}} {}

  // The disk comes first, so that the shards search only its holes. It also comes last: a block
  // that was dirty at the first answer may have been destaged and evicted before its shard was
  // asked. No lock is needed, since a block leaves the cache only after the disk has it.
  Task<Result<AllocationMap>> run() {
    TENURE_CO_TRY(ask_disk());
    if (has_holes()) TENURE_CO_TRY(ask_shards());
    if (has_holes()) TENURE_CO_TRY(ask_disk());
    co_return std::move(map_);
  }

 private:
  [[nodiscard]] bool has_holes() const {
    return std::ranges::any_of(map_, [](const Allocation& run) { return run.hole || run.zero; });
  }

  Status heed(Result<AllocationMap>& answer) {
    if (!answer.ok()) return answer.status();
    map_ = agreement_of(map_, *answer);
    map_.resize(std::min(map_.size(), most_runs_));
    return {};
  }

  Task<Status> ask_disk() {
    const size_t shard = set_.stripes.shard_of(start_);
    const Extent extent{start_, length_of(map_)};
    Result<AllocationMap> answer =
        co_await run_on(here_, set_.loop_of(shard),
                        set_.shards[shard]->disk_allocation(volume_.parts[shard].id, extent));
    co_return heed(answer);
  }

  Task<Status> ask_shard(size_t shard, const AllocationMap& of_disk) {
    const Shard::HoleCheck check{start_, of_disk, most_runs_, set_.stripes, shard};
    Result<AllocationMap> answer =
        co_await run_on(here_, set_.loop_of(shard),
                        set_.shards[shard]->check_holes(volume_.parts[shard].id, check));
    co_return heed(answer);
  }

  Task<Status> ask_shards() {
    const AllocationMap of_disk = map_;
    TaskGroup questions(here_);
    for (size_t shard = 0; shard < set_.shards.size(); ++shard)
      questions.spawn(ask_shard(shard, of_disk));
    co_return co_await questions.join();
  }

  ShardSet& set_;
  SharedVolume& volume_;
  Loop& here_;
  Offset start_;
  size_t most_runs_;
  AllocationMap map_;
};

}  // namespace

Task<Result<AllocationMap>> joint_allocation(ShardSet& set, SharedVolume& volume, Extent extent,
                                             size_t most_runs) {
  extent.length = std::min(extent.length, 4_GiB);
  Extent blocks = BlockRange::touched_by({}, extent).extent();
  const Offset end_of_volume = Offset{} + volume.size.load(std::memory_order_acquire);
  blocks.length = std::min(blocks.length, end_of_volume - blocks.offset);
  HoleSearch search(set, volume, blocks, most_runs);
  Result<AllocationMap> map = co_await search.run();
  if (!map.ok()) co_return map;
  co_return slice_of(*map, extent.offset - blocks.offset, extent.length);
}

}  // namespace tenure
