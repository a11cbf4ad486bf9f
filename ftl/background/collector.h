#pragma once

#include <array>
#include <deque>
#include <vector>

#include "base/large_array.h"
#include "ftl/store/flash_reader.h"
#include "io/wait_queue.h"

namespace tenure {

/// Garbage collection: empties the containers that the policy picks. Each live block is copied
/// forward, evicted, or destaged and then evicted.
class Collector {
 public:
  /// Free containers that only copy-forward may take.
  static constexpr uint32_t kSpareContainers = 1;

  explicit Collector(Engine& engine);

  /// Hands a finished container to the policy.
  void seal(ContainerId id);
  /// A stream found no free container.
  void demand_container();
  /// Has it look for work: too few free containers, or expired ones.
  void wake() { work_.notify_one(); }
  /// Offers the containers that could not be emptied some time ago to the policy again.
  void retry_parked();

  /// Whether waiting for a free container would be in vain.
  [[nodiscard]] bool is_stuck() const;
  [[nodiscard]] bool is_busy() const;

  Task<> run();

 private:
  struct Parked {
    ContainerId id;
    Instant until;
  };

  [[nodiscard]] uint32_t candidates() const;
  [[nodiscard]] bool needs_space() const;
  Task<> reclaim(ContainerId id);
  Task<uint32_t> count_retained(ContainerId id);
  void judge(Slot slot, size_t position, Instant now);
  void select(Slot slot, size_t position);
  Task<> copy_selected(size_t count);
  Task<> destage_and_evict(Slot first, size_t count);
  void evict(Slot slot);

  Engine& engine_;
  uint32_t headroom_;
  uint32_t copies_left_ = 0;  // For the victim at hand.
  uint32_t copies_selected_ = 0;
  bool demanded_ = false;
  bool reclaiming_ = false;
  std::deque<Parked> parked_;
  AlignedBuffer data_;
  std::array<BlockSource, kChunkBlocks> sources_{};
  std::array<Placement, kChunkBlocks> placements_{};
  std::vector<BlockKey> to_destage_;
  WaitQueue work_;
};

}  // namespace tenure
