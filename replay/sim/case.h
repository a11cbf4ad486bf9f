#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/budget_spec.h"
#include "base/disk_work.h"
#include "base/mode.h"
#include "ftl/common/stats.h"
#include "ftl/format/layout.h"
#include "policies/registry.h"

namespace tenure {

/// One point of a sweep.
struct SimCase {
  std::string policy;
  Bytes cache_size;
  Bytes container_size = kDefaultContainerSize;
  uint32_t shards = 1;
  BudgetSpec budget;
  Bytes dram;
  Mode mode = Mode::kWriteThrough;
  std::optional<DiskCost> disk_cost = DiskCost();  ///< Nothing to learn it, from a real disk.
  /// None by default: a replay at full speed would never reach it, and must agree with `sim`.
  std::optional<Duration> max_dirty_age;
  bool read_around = true;
  bool trim = true;
  bool model_ssd = false;           ///< Put a modelled page-mapped SSD under the engine.
  double over_provisioning = 0.07;  ///< Of a modelled SSD, as a share of its capacity.
  /// The settings for this simulator: those whose key Simulator::takes() accepts.
  PolicyParameters parameters;
};

/// A figure that only some simulators have. It becomes a member of the JSON object `figures`.
struct SimFigure {
  std::string name;
  double value = 0;
};

/// What one case measured. Requests and block reads are the trace's own.
struct SimResult {
  Bytes cache_size;  ///< As simulated, after rounding.
  uint64_t block_read_hits = 0;
  uint64_t dram_hits = 0;                 ///< Those of the hits that flash did not serve.
  BytesByCause written{};                 ///< By the host.
  std::optional<Bytes> drive_gc_written;  ///< By a modelled drive's own GC.
  uint64_t erasures = 0;                  ///< In units of the container size.
  std::optional<DiskUsage> disk;          ///< With dirty data written out at the end.
  std::vector<SimFigure> figures;

  [[nodiscard]] Bytes flash_written() const {
    return total_of(written) + drive_gc_written.value_or(Bytes{});
  }
};

}  // namespace tenure
