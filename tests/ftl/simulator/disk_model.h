#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "base/units.h"

namespace tenure::testing {

/// Fills each sector with its own number and the version. Version 0 is zeroes.
void fill_sectors(std::span<std::byte> data, Offset offset, uint32_t version);

/// Says what a disk with a volatile write cache may return, given what its client has done.
/// It knows nothing about Tenure.
class DiskModel {
 public:
  /// A moment in the client's history.
  enum class Tick : uint64_t {};

  explicit DiskModel(Bytes size) : sectors_(size.count / kSectorSize) {}

  Tick tick() { return Tick{++clock_}; }

  /// For a zeroing or a discard the version is 0.
  Tick begin_write(Extent extent, uint32_t version);
  /// A write that failed, and any discard, may or may not have taken effect.
  void end_write(Extent extent, Tick begun, bool took_effect, bool fua = false);
  /// A flush that began at this tick has succeeded.
  void flushed(Tick begun) { flushed_before_ = std::max(flushed_before_, begun); }

  /// Empty, or what is wrong with the data that a read returned.
  std::string check_read(Offset offset, std::span<const std::byte> data, Tick begun);

  /// From now on, reads may miss writes that were not flushed.
  void may_lose_writes() { lossy_ = true; }
  /// Ends all writes under way. The next read of each sector fixes its value for good.
  void crash();
  /// Every sector that is in use has been read since the crash.
  void recovered();

 private:
  static constexpr Tick kNever{UINT64_MAX};

  struct Write {
    uint32_t version = 0;
    Tick begun{};
    Tick ended{};
    bool certain = true;
    bool fua = false;
  };
  /// Oldest first. Empty for a sector that was never touched.
  using History = std::vector<Write>;

  History& history(uint64_t sector);
  /// For a read that began at this tick.
  [[nodiscard]] bool is_superseded(const Write& write, const History& history, Tick begun) const;
  std::string check_sector(uint64_t sector, uint32_t version, Tick begun, Tick now);

  std::vector<History> sectors_;
  std::vector<uint64_t> in_use_;
  uint64_t clock_ = 0;
  Tick flushed_before_{1};
  bool lossy_ = false;
  bool recovering_ = false;
};

}  // namespace tenure::testing
