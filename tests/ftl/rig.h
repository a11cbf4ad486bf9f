#pragma once

#include <gtest/gtest.h>

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "ftl/cache.h"
#include "ftl/check.h"
#include "ftl/format/log_image.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"

#define EXPECT_OK(expression) EXPECT_EQ((expression).message(), "")
#define ASSERT_OK(expression) ASSERT_EQ((expression).message(), "")

namespace tenure::testing {

struct RigShape {
  Bytes data = 1_MiB;
  Bytes container = 64_KiB;
  Bytes disk = 8_MiB;
  size_t disks = 1;
  uint32_t shards = 1;  ///< On each member, with `data` each.
  size_t members = 1;
  bool mirror = false;
  std::optional<ZoneGeometry> zones;
};

/// A formatted cache on simulated devices, driven one call at a time and in whole blocks. Each
/// block holds a version number; 0 is zeroes.
class Rig {
 public:
  static constexpr int kUnreadable = -1;
  static constexpr int kGarbage = -2;

  explicit Rig(Mode mode = Mode::kWriteThrough, const RigShape& shape = {});

  SimDevice& add_disk(Bytes size);
  [[nodiscard]] SimDevice& disk(size_t index = 0) { return disks[index]; }

  [[nodiscard]] SimDevice& ssd(size_t index) { return index == 0 ? flash : other_ssds[index - 1]; }

  Status open();
  Status stop();
  /// Cuts the power.
  void crash();
  /// Opens again after a crash.
  Status crash_and_open() { return crash(), open(); }

  Status write(uint64_t first, uint64_t blocks, int version, size_t volume = 0);
  Status flush(size_t volume = 0) { return loop.run(cache->flush(id(volume))); }
  /// The version of each block, read one by one.
  std::vector<int> read(uint64_t first, uint64_t blocks, size_t volume = 0);
  std::vector<int> on_disk(uint64_t first, uint64_t blocks, size_t index = 0);
  void write_disk_directly(uint64_t first, uint64_t blocks, int version);
  /// Reads the blocks, and returns how many were hits.
  uint64_t hits(uint64_t first, uint64_t blocks, size_t volume = 0);
  void pass(Duration time) { loop.advance_to(loop.now() + time); }

  /// Makes the device fail everything that `when` picks with `error`.
  static void fail(SimDevice& device, std::function<bool(DeviceOp, Extent)> when, int error = EIO);
  static void fail_everything(SimDevice& device);
  static void heal(SimDevice& device) { device.behaviour().fault = {}; }

  /// What the log on the device says now.
  std::unique_ptr<LogImage> log();
  /// Where the log says that a block of the first volume is.
  Offset place_on_flash(uint64_t block);
  CheckReport check(bool with_disk = false);
  [[nodiscard]] VolumeId id(size_t volume = 0) const { return cache->volumes().at(volume); }
  [[nodiscard]] CacheStats stats() const { return cache->stats(); }

  SimLoop loop;
  Layout layout;
  CachePlan plan;
  SimDevice flash;
  std::deque<SimDevice> other_ssds;
  std::vector<Ssd> given;  ///< To the next start.
  std::deque<SimDevice> disks;
  std::vector<Backing> backings;
  MemoryLedger ledger;
  CacheOptions options;
  std::unique_ptr<Cache> cache;
};

inline std::vector<int> all(uint64_t blocks, int version) {
  return std::vector<int>(blocks, version);
}

inline Extent blocks_at(uint64_t first, uint64_t blocks) {
  return {Offset{first * kBlockSize}, blocks_to_bytes(blocks)};
}

}  // namespace tenure::testing
