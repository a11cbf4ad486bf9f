#include "io/cost_learner.h"

#include <gtest/gtest.h>

#include <cmath>
#include <deque>
#include <functional>
#include <map>
#include <random>
#include <tuple>
#include <utility>

namespace tenure {
namespace {

using namespace std::chrono_literals;

/// A disk on a clock of its own, kept busy by clients that each wait for their last request.
class TimedDisk {
 public:
  explicit TimedDisk(uint64_t seed) : random_(seed) {}

  double latency = 0.005;
  double rate = 50e6;
  size_t width = 1;
  double jitter = 0.1;  ///< The latency varies evenly by this share to either side.
  double hangs = 0;     ///< The share of requests that take ten seconds more.
  bool hangs_next = false;
  bool reorders = false;
  bool charges_sequential = false;
  Bytes reads_ahead;

  uint64_t most_blocks = 64;
  double local = 0;  ///< The share of requests that begin up to `most_gap` after the last.
  Bytes most_gap;
  Direction direction = Direction::kRead;

  CostLearner learner;

  /// `midway` is called once half of the requests have begun, while the queue is full.
  DiskCost run(size_t requests, size_t depth, const std::function<void()>& midway = {}) {
    for (size_t sent = 0; sent < requests || !serving_.empty();) {
      for (; sent < requests && queue_.size() + serving_.size() < depth; ++sent) {
        if (midway && sent == requests / 2) midway();
        send();
        serve();
      }
      now_ = serving_.begin()->first;
      learner.end(now_, serving_.begin()->second, true);
      serving_.erase(serving_.begin());
      serve();
    }
    return learner.cost();
  }

 private:
  double chance() { return static_cast<double>(random_() >> 11U) * 0x1p-53; }

  void send() {
    const bool near = chance() < local;
    const Bytes gap = blocks_to_bytes(random_() % (most_gap.count / kBlockSize + 1));
    const Extent extent{near ? end_ + gap : Offset{} + blocks_to_bytes(random_() >> 36U),
                        blocks_to_bytes(1 + random_() % most_blocks)};
    end_ = extent.end();
    const bool free = near && !charges_sequential && (gap == 0_B || gap < reads_ahead);
    double seconds = static_cast<double>(extent.length.count) / rate;
    if (!free) seconds += latency * (1 + jitter * (2 * chance() - 1));
    if (std::exchange(hangs_next, false) || chance() < hangs) seconds += 10;
    queue_.emplace_back(Duration(std::llround(seconds * 1e9)),
                        learner.begin(now_, direction, extent));
  }

  void serve() {
    while (!queue_.empty() && serving_.size() < width) {
      if (reorders) std::swap(queue_.front(), queue_[random_() % queue_.size()]);
      serving_.emplace(now_ + queue_.front().first, queue_.front().second);
      queue_.pop_front();
    }
  }

  std::mt19937_64 random_;
  Instant now_;
  Offset end_;
  std::deque<std::pair<Duration, CostLearner::Ticket>> queue_;
  std::multimap<Instant, CostLearner::Ticket> serving_;
};

class CostLearning : public testing::TestWithParam<std::tuple<size_t, uint64_t>> {
 protected:
  void expect_learned(const DiskCost& cost, double tolerance = 0.15) const {
    EXPECT_NEAR(to_seconds(cost.latency) / disk.latency, 1, tolerance);
    EXPECT_NEAR(cost.bytes_per_second / disk.rate, 1, tolerance);
    EXPECT_EQ(cost.read_ahead, disk.reads_ahead);
  }

  size_t depth = std::get<0>(GetParam());
  TimedDisk disk{std::get<1>(GetParam())};
};

TEST_P(CostLearning, OneAtATime) {
  EXPECT_FALSE(disk.learner.is_learned());
  expect_learned(disk.run(300, depth));
  EXPECT_TRUE(disk.learner.is_learned());
}

TEST_P(CostLearning, AHardDriveWhoseSeeksVaryAndAreReordered) {
  disk.latency = 0.008;
  disk.rate = 80e6;
  disk.jitter = 0.75;
  disk.reorders = true;
  expect_learned(disk.run(8000, depth), 0.3);
}

TEST_P(CostLearning, ManyAtOnce) {
  for (const size_t width : {4U, 16U, 1000U}) {
    SCOPED_TRACE(width);
    disk.learner = {};
    disk.width = width;
    expect_learned(disk.run(2000, depth), 0.3);
  }
}

TEST_P(CostLearning, ByTheByte) {
  disk.latency = 20e-6;
  disk.rate = 5e6;
  const DiskCost cost = disk.run(300, depth);
  EXPECT_NEAR(cost.bytes_per_second / disk.rate, 1, 0.05);
  EXPECT_LT(to_seconds(cost.latency), cost.transfer_seconds(4_KiB));
}

TEST_P(CostLearning, AWideDiskThatIsThrottledUnderLoad) {
  disk.width = 16;
  disk.latency = 200e-6;
  disk.rate = 1e9;
  const DiskCost cost = disk.run(2400, depth, [&] {
    disk.width = 1;
    disk.latency = 0;
    disk.rate = 5e6;
  });
  EXPECT_NEAR(cost.bytes_per_second / disk.rate, 1, 0.05);
  EXPECT_LT(to_seconds(cost.latency), cost.transfer_seconds(4_KiB));
}

TEST_P(CostLearning, ALinkSharedByAllInFlight) {
  constexpr double kRate = 5e6;
  std::mt19937_64 random(std::get<1>(GetParam()));
  std::multimap<double, CostLearner::Ticket> in_flight;  // By `carried` at their end.
  double carried = 0;  // Bytes, for a request that was in flight throughout.
  Instant now;
  for (uint64_t sent = 0; sent < 1500; ++sent) {
    const Extent extent{Offset{sent << 30U}, blocks_to_bytes(1 + random() % 64)};
    in_flight.emplace(carried + static_cast<double>(extent.length.count),
                      disk.learner.begin(now, Direction::kRead, extent));
    if (in_flight.size() < depth) continue;
    const auto [due, ticket] = *in_flight.begin();
    now += Duration(std::llround((due - carried) * static_cast<double>(depth) / kRate * 1e9));
    carried = due;
    in_flight.erase(in_flight.begin());
    disk.learner.end(now, ticket, true);
  }
  const DiskCost cost = disk.learner.cost();
  EXPECT_NEAR(cost.bytes_per_second / kRate, 1, 0.05);
  EXPECT_LT(to_seconds(cost.latency), cost.transfer_seconds(4_KiB));
}

TEST_P(CostLearning, ReadingAheadAndThenNot) {
  disk.local = 0.7;
  disk.most_gap = 384_KiB;
  disk.reads_ahead = 128_KiB;
  expect_learned(disk.run(3000, depth));
  disk.reads_ahead = 0_B;
  expect_learned(disk.run(3000, depth));
}

TEST_P(CostLearning, SequentialRequestsWithAndWithoutLatency) {
  disk.local = 0.8;
  expect_learned(disk.run(1000, depth));
  disk.charges_sequential = true;
  expect_learned(disk.run(1000, depth));
}

TEST_P(CostLearning, HangsChangeNothing) {
  disk.hangs = 0.05;
  expect_learned(disk.run(2000, depth));
}

TEST_P(CostLearning, ASlowFirstRequestDoesNotPassForWidth) {
  disk.hangs_next = true;
  expect_learned(disk.run(1000, depth));
  disk.learner = {};
  disk.width = 16;
  disk.hangs_next = true;
  EXPECT_LT(to_seconds(disk.run(1000, depth).latency), 2 * disk.latency);
}

TEST_P(CostLearning, OneSizeGivesTheLatencyAndKeepsTheRate) {
  disk.most_blocks = 1;
  const DiskCost cost = disk.run(300, depth);
  EXPECT_NEAR(to_seconds(cost.latency) / disk.latency, 1, 0.1);
  EXPECT_DOUBLE_EQ(cost.bytes_per_second, DiskCost().bytes_per_second);
  disk.most_blocks = 64;
  disk.run(300, depth);
  disk.most_blocks = 1;
  expect_learned(disk.run(3000, depth));
}

TEST_P(CostLearning, FollowsAChangeUnderLoad) {
  for (const double factor : {10.0, 0.01}) {
    SCOPED_TRACE(factor);
    expect_learned(disk.run(1600, depth, [&] {
      disk.latency *= factor;
      disk.rate /= factor;
    }));
  }
}

TEST_P(CostLearning, WritesServeOnlyUntilThereAreReads) {
  disk.direction = Direction::kWrite;
  expect_learned(disk.run(300, depth));
  disk.direction = Direction::kRead;
  disk.latency = 0.02;
  const DiskCost of_reads = disk.run(640, depth);
  disk.direction = Direction::kWrite;
  disk.latency = 0.0001;
  EXPECT_NEAR(to_seconds(of_reads.latency), 0.02, 0.002);
  EXPECT_NEAR(to_seconds(disk.run(1000, depth).latency), 0.02, 0.002);
}

INSTANTIATE_TEST_SUITE_P(DepthsAndSeeds, CostLearning,
                         testing::Combine(testing::Values(1, 4, 32, 128),
                                          testing::Range<uint64_t>(1, 6)));

TEST(CostLearner, FailuresTeachNothing) {
  CostLearner learner;
  Instant now;
  for (uint64_t i = 0; i < 100; ++i) {
    const auto ticket = learner.begin(now, Direction::kRead, {Offset{i << 30U}, 4_KiB});
    learner.end(now += 1us, ticket, false);
  }
  EXPECT_FALSE(learner.is_learned());
  EXPECT_EQ(learner.cost(), DiskCost());
}

TEST(DiskMeter, ChargesASeekUnlessTheDiskIsThereOrHasReadAhead) {
  const auto seeks_with = [](Bytes read_ahead) {
    DiskMeter meter;
    const DiskCost cost{.read_ahead = read_ahead};
    meter.add(Direction::kRead, {Offset{0}, 4_KiB}, cost);
    meter.add(Direction::kWrite, {Offset{} + 4_KiB, 4_KiB}, cost);
    meter.add(Direction::kRead, {Offset{} + 1_GiB, 4_KiB}, cost);
    meter.add(Direction::kRead, {Offset{} + 128_KiB, 4_KiB}, cost);
    meter.add(Direction::kRead, {Offset{} + 260_KiB, 4_KiB}, cost);
    meter.add(Direction::kWrite, {Offset{} + 268_KiB, 4_KiB}, cost);
    EXPECT_DOUBLE_EQ(meter.work().accrued_seconds, meter.work().seconds_at(cost));
    return meter.work().seeks;
  };
  EXPECT_EQ(seeks_with(0_B), 5);
  EXPECT_EQ(seeks_with(128_KiB), 4);
}

}  // namespace
}  // namespace tenure
