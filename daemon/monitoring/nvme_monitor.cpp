#include "daemon/monitoring/nvme_monitor.h"

#include <utility>

#include "base/log.h"
#include "daemon/monitoring/drive_warnings.h"

namespace tenure {

NvmeMonitor::NvmeMonitor(const std::string& path) : drive_(NvmeDrive::open(path)) {
  if (drive_ == nullptr) return;
  take_reading();
  thread_ = std::jthread([this](const std::stop_token& stop) {
    while (true) {
      std::unique_lock lock(mutex_);
      if (idle_.wait_for(lock, stop, kPeriod, [&] { return stop.stop_requested(); })) return;
      lock.unlock();
      take_reading();
    }
  });
}

std::optional<NvmeReading> NvmeMonitor::latest() const {
  const std::lock_guard lock(mutex_);
  return latest_;
}

void NvmeMonitor::take_reading() {
  const std::optional<NvmeReading> before = latest();
  Result<NvmeHealth> health = drive_->read_health();
  NvmeReading reading{.identity = drive_->identity(),
                      .last_warnings = before ? before->last_warnings : uint8_t{0}};
  if (health.ok()) {
    reading.health = *health;
    const uint8_t known = std::exchange(reading.last_warnings, health->critical_warning);
    for (const DriveWarning& warning :
         drive_warnings(static_cast<uint8_t>(reading.last_warnings & ~known))) {
      log_warning("the SSD with serial number {} {}; {}", reading.identity.serial, warning.symptom,
                  warning.advice);
    }
  } else if (!before || before->health) {
    log_warning("{}", health.status().message());
  }
  const std::lock_guard lock(mutex_);
  latest_ = std::move(reading);
}

}  // namespace tenure
