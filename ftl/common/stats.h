#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/block_key.h"
#include "base/budget_spec.h"
#include "base/disk_work.h"
#include "base/mode.h"
#include "ftl/common/options.h"
#include "ftl/format/page.h"
#include "policies/policy.h"

namespace tenure {

enum class WriteCause : uint8_t { kFill, kClientWrite, kCopyForward, kMetadata };
inline constexpr std::array<std::string_view, 4> kWriteCauseNames = {"fill", "client_write",
                                                                     "copy_forward", "metadata"};

/// Flash writes, by WriteCause.
using BytesByCause = std::array<Bytes, kWriteCauseNames.size()>;

constexpr Bytes total_of(const BytesByCause& written) {
  Bytes total;
  for (const Bytes bytes : written) total += bytes;
  return total;
}

enum class ContainerState : uint8_t { kFree, kOpen, kSealed, kReclaiming, kRetired };
inline constexpr std::array<std::string_view, 5> kContainerStateNames = {"free", "open", "sealed",
                                                                         "reclaiming", "retired"};

/// Counts since the start of the process.
struct VolumeCounters {
  uint64_t reads = 0;
  uint64_t writes = 0;
  uint64_t flushes = 0;
  uint64_t discards = 0;  ///< Write-zeroes requests too.
  uint64_t block_reads = 0;
  uint64_t block_read_hits = 0;  ///< From flash or DRAM.
  uint64_t block_writes = 0;
  Bytes read_bytes;
  Bytes read_hit_bytes;
  Bytes written_bytes;
  Bytes disk_read_bytes;
  Bytes disk_written_bytes;  ///< Destage too.
  Bytes destaged_bytes;
  Bytes stored_bytes;  ///< Given room on flash, by copy-forward too.
  uint64_t disk_errors = 0;
  uint64_t client_errors = 0;

  VolumeCounters& operator+=(const VolumeCounters& more);
};

/// What is wrong with a volume's dirty data and record. Over parts of a volume, the amounts add up,
/// the age is the greatest, and any error stands for all.
struct VolumeTrouble {
  Bytes unwritable;  ///< Dirty data that the last pass failed to write, with `write_error`.
  std::string write_error;
  Bytes damaged;   ///< Dirty data that could not be read from flash.
  Bytes stranded;  ///< Dirty data that is only on an SSD that has failed.
  Duration dirty_age{0};
  std::string ledger_error;  ///< Of the last attempt to update its record.
};

struct VolumeStats {
  VolumeId id{};
  std::string name;
  std::string device;
  std::string identity;
  Bytes size;
  bool rotational = false;
  VolumeOptions options;  ///< With the mode that is in force.
  Bytes cached;
  Bytes dirty;
  bool flush_failed = false;  ///< The disk lost a flush, and every FLUSH fails until a restart.
  VolumeTrouble trouble;
  VolumeCounters counters;
  DiskUsage disk;  ///< Since the cache has opened.
  DiskWork disk_work_of_start;
  Geometry geometry;
};

/// Counts since the start of the process.
struct FlashCounters {
  BytesByCause written{};
  Bytes read;
  Bytes trimmed;
  uint64_t erasures = 0;  ///< Data containers reclaimed.
  uint64_t flushes = 0;
  uint64_t checkpoints = 0;
  uint64_t io_errors = 0;
  uint64_t checksum_errors = 0;
  uint64_t repaired_blocks = 0;  ///< From the other copy of a mirror.
  uint64_t evicted_blocks = 0;
  uint64_t dram_block_hits = 0;
  uint64_t ram_overwrites = 0;      ///< Writes that replaced a block before it reached flash.
  uint64_t skipped_for_room = 0;    ///< Admissions skipped because flash was behind.
  uint64_t skipped_for_budget = 0;  ///< Admissions skipped because the budget was spent.

  [[nodiscard]] Bytes total_written() const { return total_of(written); }
};

/// The counts are since the start of the process.
struct ReadAroundStats {
  Bytes size;  ///< Of the RAM in which blocks wait. 0 if read-around is off.
  Bytes waiting;
  uint64_t fetched_blocks = 0;
  uint64_t used_blocks = 0;    ///< Read by a client while they waited.
  uint64_t stored_blocks = 0;  ///< Written to flash unread.
  uint64_t failed_reads = 0;   ///< Each was repeated with only what the client needed.
};

/// The outcome of writing dirty data to the disks.
struct WriteOutReport {
  static constexpr size_t kMaxFailed = 1000;

  Status status;
  Bytes written;
  std::vector<VolumeExtent> failed;  ///< Still dirty; merged, sorted, and at most kMaxFailed.
};

struct DetachReport {
  WriteOutReport write_out;  ///< Its status is an error if the volume is still attached.
  Status aftermath;          ///< What went wrong once the volume could no longer stay attached.
  Bytes lost;                ///< Dirty data that a forced detach gave up.
};

/// Adds `more` to a sorted list, and joins neighbours.
void merge_extents(std::vector<VolumeExtent>& list, const std::vector<VolumeExtent>& more);

/// What the last start found.
struct RecoveryStats {
  bool clean_stop = false;
  Bytes flash_read;
  uint64_t clean_blocks = 0;
  uint64_t dirty_blocks = 0;
  uint64_t dropped_blocks = 0;  ///< Clean blocks that could have been stale.
  uint64_t repaired_pages = 0;
  uint32_t changed_disks = 0;  ///< Disks that someone else had written.
  Duration took{0};
};

/// One cache device. The two of a mirror have the same figures, but for their state and errors.
struct SsdStats {
  /// The worst of its slices. A stale one is the copy of a mirror that has yet to be rebuilt.
  enum class State : uint8_t { kInService, kStale, kFailed };
  static constexpr std::array<std::string_view, 3> kStateNames = {"in_service", "stale", "failed"};

  std::string name;
  size_t member = 0;
  State state = State::kInService;
  std::string failure;
  double share = 0;        ///< Of the stripes.
  bool held_back = false;  ///< It admits less, for being ahead in wear.
  Bytes data_size;
  Bytes dirty;
  Bytes to_rebuild;  ///< What a stale copy still lacks.
  Bytes written;     ///< Since the start of the process, as are the counts below.
  uint64_t erasures = 0;
  uint64_t io_errors = 0;
  uint64_t checksum_errors = 0;
  Bytes lifetime_written;
};

struct CacheStats {
  CacheId id{};
  Bytes data_size;
  Bytes container_size;
  uint64_t data_containers = 0;
  size_t shards = 1;
  size_t threads = 1;
  bool mirrored = false;
  Mode mode = Mode::kWriteThrough;
  std::string policy;
  bool flash_failed = false;  ///< All of the cache is out of service until a restart.
  std::string flash_failure;  ///< Why.
  Duration uptime{0};
  Bytes cached;
  Bytes dirty;
  Bytes dirty_allowed;    ///< Writers wait beyond this. It follows the speed of the disks.
  Duration dirty_age{0};  ///< An upper bound on how long the disk has lacked a write.
  Bytes dram_size;
  Bytes dram_used;
  std::array<uint32_t, kContainerStateNames.size()> containers{};  ///< By ContainerState.
  uint32_t max_erase_count = 0;
  uint64_t lifetime_erasures = 0;  ///< Since the format.
  Bytes lifetime_written;          ///< Since the format.
  BudgetSpec budget;
  double budget_balance = 0;  ///< Bytes; negative when overdrawn.
  double budget_burst = 0;
  double budget_earned = 0;  ///< Bytes since the start of the process, as is `budget_spent`.
  Bytes budget_spent;
  FlashCounters flash;
  ReadAroundStats read_around;
  RecoveryStats recovery;
  std::vector<SsdStats> ssds;
  std::vector<VolumeStats> volumes;
  /// Volumes whose disks were not given. They have only a name, an identity and amounts.
  std::vector<VolumeStats> absent;
  std::vector<PolicyGauge> policy_gauges;
};

}  // namespace tenure
