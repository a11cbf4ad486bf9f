#pragma once

#include <memory>
#include <vector>

#include "ftl/shards/cache_plan.h"
#include "ftl/shards/mirror.h"
#include "ftl/shards/shared_device.h"

namespace tenure {

/// Gives each shard its slice of the SSDs as a device of its own.
class Slices {
 public:
  /// Shard `i` runs on `loops[i % loops.size()]`, and the first loop is home.
  Slices(const std::vector<Loop*>& loops, CacheMembers members);

  /// Finds which copies of a mirror are in step. Call it once, at home, before anything else.
  Task<> assemble();

  [[nodiscard]] const CacheMembers& members() const { return members_; }
  /// Why the shard has no slice. Its device then fails everything.
  [[nodiscard]] const Status& absence(size_t shard) const { return slices_[shard].absence; }
  [[nodiscard]] Device& of(size_t shard) const { return *slices_[shard].device; }
  [[nodiscard]] Mirror* mirror_of(size_t shard) const { return slices_[shard].mirror.get(); }
  /// Reads the shard's superblock, from either copy of a mirror, and checks that it belongs there.
  Task<Result<Superblock>> superblock_of(size_t shard) const;
  /// Goes on without a slice that cannot be read. Only before the shard has started.
  void give_up(size_t shard, const Status& cause);
  /// Flushes of the SSDs, if shards share any. Only for home.
  [[nodiscard]] std::optional<uint64_t> shared_flushes() const;

 private:
  struct Slice {
    std::array<std::unique_ptr<Device>, 2> copies;
    std::unique_ptr<Mirror> mirror;
    Device* device = nullptr;
    Status absence;
  };

  Task<> assemble_mirror(size_t shard);
  void make_absent(size_t shard, const std::string& ssd, const Status& cause);

  std::vector<Loop*> loops_;
  CacheMembers members_;
  std::vector<std::unique_ptr<SharedDevice>> shared_;  // As `members_.ssds`.
  std::vector<Slice> slices_;
};

}  // namespace tenure
