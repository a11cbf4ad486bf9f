#include "daemon/monitoring/nvme_monitor.h"

#include "base/log.h"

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
  NvmeReading reading{drive_->identity()};
  if (health.ok()) {
    reading.health = *health;
    const uint8_t known = before && before->health ? before->health->critical_warning : 0;
    if ((health->critical_warning & ~known) != 0) {
      log_warning(
          "the SSD reports the critical warning {:#04x}; run 'tenure flush' and plan to replace it",
          health->critical_warning);
    }
  } else if (!before || before->health) {
    log_warning("{}", health.status().message());
  }
  const std::lock_guard lock(mutex_);
  latest_ = std::move(reading);
}

}  // namespace tenure
