#pragma once

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "ftl/cache.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"
#include "tests/ftl/simulator/disk_model.h"
#include "tests/ftl/simulator/operator.h"
#include "tests/ftl/simulator/sim_ledger.h"

namespace tenure::testing {

/// A simulated disk as a host presents it: with an identity, and perhaps a count of its writes.
class HostDisk final : public Device {
 public:
  enum class Kind : uint8_t { kFile, kBlockDevice, kNetwork };
  /// Where the filesystem of a formatted one records a mount. No landmark lies there by default.
  static constexpr uint64_t kSuperblock = 42;

  HostDisk(Loop& loop, Kind kind, const std::string& identity, uint64_t seed);

  /// Another program writes and flushes a block.
  void write_bare(uint64_t block, uint32_t version);
  void reboot() { ++boots_; }

  [[nodiscard]] const DeviceInfo& info() const override { return shown; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override { return medium.flush(); }
  Task<Status> discard(Extent extent) override { return write_zeroes(extent, true); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<std::optional<WriteMark>> write_mark() override;

  const Kind kind;
  DeviceInfo shown;
  SimDevice medium;

 private:
  uint64_t writes_ = 0;
  uint64_t boots_ = 0;
};

/// All that an operator has: a cache, copies of it, its disks, and the state directory.
struct Site {
  struct Volume {
    std::string name;
    HostDisk* disk = nullptr;
    DiskModel model;
    /// So that a crash may leave its superblock's checksum unknown.
    bool is_being_mounted = false;
  };
  struct Copy {
    std::vector<std::byte> bytes;
    uint64_t start = 0;  ///< How many starts had succeeded when it was made.
  };

  static constexpr Bytes kDiskSize = 256_KiB;

  explicit Site(const OperatorScenario& scenario);

  /// A disk that is full of data of its own.
  HostDisk& add_disk();
  /// A blank SSD, of a size that differs from one to the next and never falls.
  SimDevice& add_ssd();
  [[nodiscard]] std::vector<Backing> backings() const;
  CacheOptions draw_options();
  void copy_cache();
  /// Forgets the copies that were made since the last start.
  void discard_recent_copies();
  /// The disks and the state directory work again.
  void mend();
  /// Ends what a process left under way, with or without a loss of power.
  void end_process();
  /// From now on the client expects what the disk holds.
  static void accept_disk(Volume& volume);
  /// According to the log, as `tenure check` would say.
  bool has_dirty_data(const Volume& volume);

  OperatorSabotage sabotage;
  Random random;
  SimLoop loop;
  CachePlan plan;
  SimDevice flash;
  std::deque<SimDevice> new_ssds;
  std::vector<Device*> ssds{&flash};  ///< Those that a start is given.
  Device* frail_ssd = &flash;         ///< The one that fails if `flash_is_failing`.
  SimLedger ledger;
  HostDisk::Kind disk_kind;
  bool has_filesystems;
  std::deque<HostDisk> disks;
  std::vector<Volume> volumes;
  std::vector<Copy> copies;
  uint32_t next_version = 1;
  uint64_t starts = 0;
  uint64_t changes = 0;  ///< To a running cache, that have ended well.
  bool flash_is_failing = false;
  bool flash_has_failed = false;  ///< Since the last start.
};

}  // namespace tenure::testing
