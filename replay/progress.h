#pragma once

#include <atomic>
#include <cstdint>

namespace tenure {

/// How far one job has come. The job writes it, and another thread may read it.
class Progress {
 public:
  /// Cheap enough for every request.
  void set(uint64_t done, uint64_t total) {
    done_.store(done, std::memory_order_relaxed);
    total_.store(total, std::memory_order_relaxed);
  }
  [[nodiscard]] double share() const {
    const auto total = static_cast<double>(total_.load(std::memory_order_relaxed));
    const auto done = static_cast<double>(done_.load(std::memory_order_relaxed));
    return total > done ? done / total : static_cast<double>(total > 0);
  }

 private:
  alignas(64) std::atomic<uint64_t> done_ = 0;  // Jobs on other cores keep off this cache line.
  std::atomic<uint64_t> total_ = 0;
};

}  // namespace tenure
