#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "io/nvme_health.h"

namespace tenure {

struct NvmeReading {
  NvmeIdentity identity;
  std::optional<NvmeHealth> health;  ///< Absent if the last attempt failed.
  uint8_t last_warnings = 0;         ///< The critical warnings of the last attempt that did not.
};

/// Reads a drive's logs on a thread of its own, since a sick drive may take seconds to answer.
class NvmeMonitor {
 public:
  static constexpr Duration kPeriod = std::chrono::seconds(10);

  /// Takes the first reading. Does nothing if `path` is not an NVMe drive that may be asked.
  explicit NvmeMonitor(const std::string& path);

  /// Safe on any thread.
  [[nodiscard]] std::optional<NvmeReading> latest() const;

 private:
  void take_reading();

  std::unique_ptr<NvmeDrive> drive_;
  mutable std::mutex mutex_;
  std::condition_variable_any idle_;
  std::optional<NvmeReading> latest_;
  std::jthread thread_;
};

}  // namespace tenure
