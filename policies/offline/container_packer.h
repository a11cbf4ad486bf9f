#pragma once

#include <cstdint>
#include <deque>
#include <optional>
#include <span>
#include <vector>

#include "policies/offline/belady.h"
#include "policies/offline/erase_units.h"

namespace tenure {

struct PackerOptions {
  Foresight foresight;
  uint32_t buffer_containers = 4;  ///< At least 1, and fewer than the flash has.
  bool sort_by_eviction = true;    ///< Otherwise containers are filled in order of arrival.
};

/// Lays a schedule out in containers: heuristic C of Cheng et al. (USENIX ATC 2016). New blocks
/// gather in a write buffer in RAM. When that is full, the emptiest containers are reclaimed into
/// it, and it is written out in order of eviction time. Stays are named by their index.
class ContainerPacker {
 public:
  struct Copy {
    uint32_t stay = 0;
    uint32_t page = 0;
  };
  struct Seal {
    uint32_t container = 0;
    std::vector<uint32_t> stays;  ///< One for each page. They leave the buffer.
  };
  /// What one step does, to be carried out in this order.
  struct Moves {
    std::vector<uint32_t> dropped;   ///< They leave the buffer unwritten.
    std::optional<uint32_t> stored;  ///< The accessed block enters the buffer.
    std::vector<Copy> copied;        ///< From flash to the buffer.
    std::vector<uint32_t> erased;
    std::vector<Seal> sealed;
  };
  struct Counts {
    uint64_t hits = 0;
    uint64_t buffer_hits = 0;
    uint64_t fills = 0;  ///< Pages written, as are the next two.
    uint64_t client_writes = 0;
    uint64_t copies = 0;
    uint64_t erasures = 0;
  };

  /// The sequence and the stays must outlive this, and the stays must fit the logical pages.
  ContainerPacker(const BlockSequence& sequence, std::span<const Stay> stays,
                  FlashGeometry geometry, PackerOptions options);

  [[nodiscard]] bool done() const { return now_ == sequence_.size(); }
  [[nodiscard]] Step now() const { return now_; }
  /// The stay that serves the next access, if that is a hit. It can look `ahead` over accesses to
  /// other blocks.
  [[nodiscard]] std::optional<uint32_t> hit(Step ahead = 0) const;
  /// Nothing for a stay that is in the buffer.
  [[nodiscard]] std::optional<uint32_t> page_of(uint32_t stay) const {
    return flash_.page_of(stay);
  }
  /// Takes the next access. The result holds until the next call.
  const Moves& step();

  [[nodiscard]] const Counts& counts() const { return counts_; }

 private:
  enum class State : uint8_t { kAway, kBuffered, kOnFlash };

  void release_due();
  void store(uint32_t stay);
  void write_buffer_out();
  void reclaim();
  void seal(std::span<const uint32_t> stays);
  void forget_dropped();

  const BlockSequence& sequence_;
  std::span<const Stay> stays_;
  FlashGeometry geometry_;
  PackerOptions options_;
  EraseUnits flash_;
  std::vector<uint32_t> releases_;
  size_t next_release_ = 0;
  uint32_t next_stay_ = 0;
  Step now_ = 0;
  std::vector<State> states_;
  std::vector<bool> written_before_;
  std::vector<uint32_t> latest_stay_;  // By block.
  std::vector<uint32_t> buffer_;       // In order of arrival, with some that have been dropped.
  size_t buffered_ = 0;
  std::deque<uint32_t> free_containers_;
  Moves moves_;
  Counts counts_;
};

}  // namespace tenure
