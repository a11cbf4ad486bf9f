#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#include "base/large_array.h"
#include "base/random.h"
#include "ftl/cache.h"
#include "io/null_device.h"
#include "io/sim_loop.h"

namespace tenure {

/// Draws block numbers below `blocks`, number r in proportion to (r + 1)^-alpha.
class ZipfBlocks {
 public:
  ZipfBlocks(uint64_t blocks, double alpha) : cumulative_(blocks) {
    double sum = 0;
    for (uint64_t r = 0; r < blocks; ++r) {
      cumulative_[r] = sum += std::pow(static_cast<double>(r + 1), -alpha);
    }
  }
  uint64_t operator()() {
    const double point = random_.fraction() * cumulative_.back();
    return static_cast<uint64_t>(std::lower_bound(cumulative_.data(), &cumulative_.back(), point) -
                                 cumulative_.data());
  }

 private:
  std::vector<double> cumulative_;
  Random random_{7};
};

/// The real engine under one policy, on devices that hold no data.
class PolicyRig {
 public:
  static constexpr uint64_t kSlots = 2048;
  static constexpr uint64_t kContainerSlots = 32;

  struct Setup {
    std::string policy;
    PolicyParameters parameters;
    BudgetSpec budget;
    uint64_t dram_blocks = 0;
    Mode mode = Mode::kWriteThrough;
    std::vector<std::byte> saved_state;
    DiskCost disk_cost;
    bool read_around = true;
  };

  explicit PolicyRig(const Setup& setup) {
    PolicyRecipe recipe = online_policy(setup.policy, setup.parameters);
    recipe.make = [this, make = recipe.make,
                   state = setup.saved_state](const PolicyContext& context) {
      std::unique_ptr<Policy> policy = make(context);
      policy->restore(state);
      policy_ = policy.get();
      return policy;
    };
    CacheOptions options = {.mode = setup.mode,
                            .policy = std::move(recipe),
                            .budget = setup.budget,
                            .dram = blocks_to_bytes(setup.dram_blocks),
                            .disk_cost = setup.disk_cost,
                            .read_around = setup.read_around};
    const Layout layout =
        Layout::for_data(blocks_to_bytes(kSlots), blocks_to_bytes(kContainerSlots)).or_throw();
    cache_ = loop_
                 .run(Cache::open_blank(loop_, flash_, CachePlan::single(layout),
                                        {{"disk", &disk_}}, std::move(options), ledger_))
                 .or_throw();
    volume_ = cache_->volumes().front();
  }

  void read(uint64_t block, uint64_t count = 1) {
    loop_.run(cache_->read(volume_, {block * kBlockSize}, buffer(count))).or_throw();
    loop_.settle();
  }
  void write(uint64_t block, uint64_t count = 1) {
    loop_.run(cache_->write(volume_, {block * kBlockSize}, buffer(count))).or_throw();
    loop_.settle();
  }
  void discard(uint64_t block, uint64_t count) {
    loop_.run(cache_->discard(volume_, {{block * kBlockSize}, blocks_to_bytes(count)})).or_throw();
  }
  void prefetch(uint64_t block, uint64_t count) {
    loop_.run(cache_->prefetch(volume_, {{block * kBlockSize}, blocks_to_bytes(count)})).or_throw();
  }
  void pass(Duration time) { loop_.advance_to(loop_.now() + time); }

  /// Reads the range once, in requests of 64 KiB.
  void scan(uint64_t first, uint64_t blocks) {
    for (uint64_t done = 0; done < blocks; done += 16) {
      read(first + done, std::min<uint64_t>(16, blocks - done));
    }
  }

  /// Reads each block of the range once, in a new order each time. Returns the hit ratio.
  double read_each(uint64_t first, uint64_t blocks) {
    std::vector<uint64_t> order(blocks);
    std::iota(order.begin(), order.end(), first);
    for (size_t i = blocks; i > 1; --i) std::swap(order[i - 1], order[random_.below(i)]);
    return hit_ratio_of([&] {
      for (const uint64_t block : order) read(block);
    });
  }

  /// Reads blocks of the range at random. Returns the hit ratio.
  double read_uniform(uint64_t first, uint64_t blocks, uint64_t reads) {
    return hit_ratio_of([&] {
      for (uint64_t i = 0; i < reads; ++i) read(first + random_.below(blocks));
    });
  }

  /// Returns the read hit ratio.
  double run(ZipfBlocks& blocks, uint64_t requests, double write_share = 0) {
    return hit_ratio_of([&] {
      for (uint64_t i = 0; i < requests; ++i) {
        random_.chance(write_share) ? write(blocks()) : read(blocks());
      }
    });
  }

  double hit_ratio_of(const std::function<void()>& traffic) {
    const VolumeCounters before = stats().volumes.front().counters;
    traffic();
    const VolumeCounters after = stats().volumes.front().counters;
    return static_cast<double>(after.block_read_hits - before.block_read_hits) /
           static_cast<double>(after.block_reads - before.block_reads);
  }

  [[nodiscard]] CacheStats stats() const { return cache_->stats(); }
  [[nodiscard]] const Policy& policy() const { return *policy_; }

  /// All flash writes so far, in blocks, once the buffers are on flash.
  double written() {
    loop_.run(cache_->drain()).or_throw();
    return static_cast<double>(stats().flash.total_written().count) / kBlockSize;
  }
  [[nodiscard]] uint64_t copied() const {
    return stats().flash.written[raw(WriteCause::kCopyForward)].count / kBlockSize;
  }
  [[nodiscard]] double gauge(const std::string& name) const {
    for (const PolicyGauge& gauge : policy_->gauges()) {
      if (gauge.name == name) return gauge.value;
    }
    throw Failure("no gauge " + name);
  }

 private:
  std::span<std::byte> buffer(uint64_t blocks) { return buffer_.span().first(blocks * kBlockSize); }

  SimLoop loop_;
  NullDevice flash_{"flash", 1_GiB};
  NullDevice disk_{"disk", 1024_GiB};
  MemoryLedger ledger_;
  AlignedBuffer buffer_{64 * kBlockSize};
  Random random_{3};
  Policy* policy_ = nullptr;
  std::unique_ptr<Cache> cache_;
  VolumeId volume_{};
};

inline BudgetSpec share_of_traffic(double share) {
  return {.kind = BudgetSpec::Kind::kShareOfTraffic, .amount = share};
}

}  // namespace tenure
