// engine_scale [GIB...]: the memory and the CPU time per request of full simulated caches, under
// the default policy. The sizes take turns, so that a busy machine slows them alike.

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <ctime>
#include <deque>
#include <fstream>
#include <utility>
#include <vector>

#include "base/large_array.h"
#include "base/random.h"
#include "ftl/cache.h"
#include "io/null_device.h"
#include "io/sim_loop.h"

namespace tenure {
namespace {

constexpr int kRounds = 7;
constexpr uint64_t kRequestsPerRound = 300'000;

Bytes resident_memory() {
  uint64_t mapped = 0;
  uint64_t resident = 0;
  std::ifstream("/proc/self/statm") >> mapped >> resident;
  return Bytes{resident * static_cast<uint64_t>(sysconf(_SC_PAGESIZE))};
}

double mebibytes(Bytes bytes) { return static_cast<double>(bytes.count) / (1U << 20U); }

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

class FullCache {
 public:
  explicit FullCache(Bytes size)
      : layout_(Layout::for_data(size, kDefaultContainerSize).or_throw()),
        flash_("flash", layout_.device_size()),
        disk_("disk", 1024_GiB * 1024),
        buffer_((1_MiB).count) {
    const Bytes before = resident_memory();
    const CacheOptions options{.policy = online_policy(kDefaultPolicy)};
    stated_ = Cache::memory_needed(CachePlan::single(layout_), options);
    cache_ = loop_
                 .run(Cache::open_blank(loop_, flash_, CachePlan::single(layout_),
                                        {{"disk", &disk_}}, options, ledger_))
                 .or_throw();
    for (Offset at; at.value < size.count + size.count / 16; at += 1_MiB) {
      loop_.run(cache_->read(VolumeId{}, at, buffer_.span())).or_throw();
      loop_.settle();
    }
    run_round();
    nanoseconds_.clear();
    longest_microseconds_.clear();
    resident_ = resident_memory() - before;
  }

  /// Uniform over one and a half caches, a tenth of them writes: no locality to hide the size.
  void run_round() {
    const std::span<std::byte> block = buffer_.span().first(kBlockSize);
    const std::clock_t start = std::clock();
    Instant last = std::chrono::steady_clock::now();
    Duration longest{0};
    for (uint64_t i = 0; i < kRequestsPerRound; ++i) {
      const Offset at{random_.below(layout_.slots() * 3 / 2) * kBlockSize};
      Task<Status> request = random_.chance(0.1) ? cache_->write(VolumeId{}, at, block)
                                                 : cache_->read(VolumeId{}, at, block);
      loop_.run(std::move(request)).or_throw();
      loop_.settle();
      const Instant now = std::chrono::steady_clock::now();
      longest = std::max(longest, now - std::exchange(last, now));
    }
    longest_microseconds_.push_back(to_seconds(longest) * 1e6);
    nanoseconds_.push_back(static_cast<double>(std::clock() - start) / CLOCKS_PER_SEC * 1e9 /
                           kRequestsPerRound);
  }

  [[nodiscard]] double cost() const { return median(nanoseconds_); }

  void print(double first_cost) {
    const auto slots = static_cast<double>(layout_.slots());
    fmt::print(
        "| {} GiB | {:.1f}% | {:.0f} MiB | {:.1f} | {:.0f} MiB | {:.0f} MiB | {:.0f} ns | {:.2f} "
        "| {:.0f} µs |\n",
        layout_.data_size() / 1_GiB,
        100 * mebibytes(cache_->stats().cached) / mebibytes(layout_.data_size()),
        mebibytes(resident_), static_cast<double>(resident_.count) / slots, mebibytes(stated_),
        mebibytes(Bytes{layout_.slots() * 24} + 96_MiB), cost(), cost() / first_cost,
        median(longest_microseconds_));
  }

 private:
  SimLoop loop_;
  Layout layout_;
  NullDevice flash_;
  NullDevice disk_;
  MemoryLedger ledger_;
  AlignedBuffer buffer_;
  Random random_{1};
  std::unique_ptr<Cache> cache_;
  Bytes stated_;
  Bytes resident_;
  std::vector<double> nanoseconds_;
  std::vector<double> longest_microseconds_;  // Of a request with all the work that it set off.
};

void measure(const std::vector<uint64_t>& gibibytes) {
  std::deque<FullCache> caches;
  for (const uint64_t size : gibibytes) caches.emplace_back(1_GiB * size);
  for (int round = 0; round < kRounds; ++round) {
    for (FullCache& cache : caches) cache.run_round();
  }
  fmt::print(
      "| Cache | Full | Resident | Bytes a block | Stated need | Limit | CPU a request | Ratio "
      "| Longest request |\n|---|---|---|---|---|---|---|---|---|\n");
  for (FullCache& cache : caches) cache.print(caches.front().cost());
}

}  // namespace
}  // namespace tenure

int main(int argc, char** argv) {
  std::vector<uint64_t> sizes;
  for (int i = 1; i < argc; ++i) sizes.push_back(std::strtoull(argv[i], nullptr, 10));
  if (sizes.empty()) sizes = {10, 100};
  try {
    tenure::measure(sizes);
  } catch (const tenure::Failure& failure) {
    fmt::print(stderr, "engine_scale: {}\nusage: engine_scale [GIB...]\n", failure.what());
    return 2;
  }
  return 0;
}
