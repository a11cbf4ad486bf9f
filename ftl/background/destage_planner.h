#pragma once

#include <cstdint>
#include <vector>

#include "ftl/common/context.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"

namespace tenure {

/// Blocks of one volume to destage, each with its dirty neighbours. The next one is at the back.
using DestagePlan = std::vector<BlockKey>;

/// Puts a plan in address order.
void sort_plan(DestagePlan& plan);

/// Whether this block and the one before it are dirty, with valid sectors where they meet.
bool continues_dirty_run(const Catalog& catalog, BlockKey key);

/// Picks the blocks of one volume that destage takes next. It sweeps the slots in a circle, and
/// each plan covers as much of them as fits in bounded memory.
class DestagePlanner {
 public:
  static constexpr size_t kMostKeys = 16384;

  DestagePlanner(Context& context, Journal& journal, Containers& containers, Catalog& catalog,
                 VolumeId volume)
      : context_(context),
        journal_(journal),
        containers_(containers),
        catalog_(catalog),
        volume_(volume) {}

  /// Plans the blocks that the current pass has yet to write.
  Task<> plan_pass(DestagePlan& plan);
  /// Plans about `wanted` blocks, to make room at the least cost. A run costs one seek whatever
  /// its length, and one that has long been left alone is least likely to be written again. So
  /// runs are taken by their length times their age.
  Task<> plan_room(DestagePlan& plan, uint64_t wanted);

 private:
  struct Run {
    BlockKey first;
    uint32_t blocks = 0;
    float worth = 0;
  };

  /// Moves the sweep on, and counts the slots that it passed. Returns the slot where it stood, if
  /// that holds a dirty block of the volume.
  std::optional<Slot> advance(uint64_t& passed);
  [[nodiscard]] bool starts_run(BlockKey key) const;
  [[nodiscard]] Run measure(BlockKey first) const;

  Context& context_;
  Journal& journal_;
  Containers& containers_;
  Catalog& catalog_;
  VolumeId volume_;
  uint64_t cursor_ = 0;
  std::vector<Run> runs_;
};

}  // namespace tenure
