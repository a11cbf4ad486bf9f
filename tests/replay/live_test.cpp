#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <map>

#include "base/random.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"
#include "replay/live/device_target.h"
#include "replay/live/driver.h"
#include "replay/live/fit.h"
#include "replay/live/pattern.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::ThrowsMessage;

/// Requests of every kind, in any sectors of `clusters` ranges of 128 KiB that lie `stride` apart.
Trace scattered_trace(uint64_t seed, uint64_t clusters, Bytes stride) {
  Random random(seed);
  std::vector<TraceRequest> requests;
  for (int i = 0; i < 600; ++i) {
    const Offset offset{random.below(clusters) * stride.count + random.below(200) * kSectorSize};
    const Extent extent{offset, Bytes{(1 + random.below(40)) * kSectorSize}};
    const TraceOp op = random.chance(0.05)  ? TraceOp::kDiscard
                       : random.chance(0.4) ? TraceOp::kWrite
                                            : TraceOp::kRead;
    requests.push_back({.time = 1ms * i, .extent = extent, .op = op});
    if (i % 100 == 0) requests.push_back({.time = 1ms * i, .op = TraceOp::kFlush});
  }
  return make_trace(requests);
}

std::vector<TraceRequest> transfers_of(const Trace& trace) {
  std::vector<TraceRequest> requests;
  const std::unique_ptr<TraceSource> source = trace.read();
  for (TraceRequest request; source->next(request);) {
    if (request.moves_data()) requests.push_back(request);
  }
  return requests;
}

/// Takes a millisecond for everything, and notes when each read started.
class TimedTarget : public ReplayTarget {
 public:
  explicit TimedTarget(Loop& loop) : loop_(loop) {}

  Task<Status> read(Offset offset, std::span<std::byte> /*data*/) override {
    starts.emplace_back(offset.value / kBlockSize, loop_.now().time_since_epoch());
    most_in_flight = std::max(most_in_flight, ++in_flight);
    co_await loop_.sleep(1ms);
    --in_flight;
    co_return offset == bad ? Status(EIO, "bad sector") : Status();
  }
  Task<Status> write(Offset /*offset*/, std::span<const std::byte> /*data*/) override {
    co_return Status();
  }
  Task<Status> discard(Extent /*extent*/) override { co_return Status(); }
  Task<Status> flush() override { co_return Status(); }
  [[nodiscard]] std::optional<CacheCounts> counts() const override {
    return CacheCounts{.block_reads = starts.size()};
  }

  std::vector<std::pair<uint64_t, Duration>> starts;
  int in_flight = 0;
  int most_in_flight = 0;
  Offset bad{UINT64_MAX};

 private:
  Loop& loop_;
};

/// Loses one write in twenty, or returns one read in twenty without doing it.
class CarelessTarget : public DeviceTarget {
 public:
  CarelessTarget(Device& device, TraceOp skipped) : DeviceTarget(device), skipped_(skipped) {}

  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return skips(TraceOp::kRead) ? flush() : DeviceTarget::read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return skips(TraceOp::kWrite) ? flush() : DeviceTarget::write(offset, data);
  }

 private:
  bool skips(TraceOp op) { return op == skipped_ && ++count_ % 20 == 0; }

  TraceOp skipped_;
  int count_ = 0;
};

class ReplayDriverTest : public testing::Test {
 protected:
  Result<ReplayResult> replay(const Trace& trace, ReplayTarget& target, ReplayPace pace,
                              Verifier* verifier = nullptr) {
    Progress progress;
    return loop_.run(replay_trace({&loop_}, trace, target, pace, verifier, progress));
  }

  SimLoop loop_;
  SimDevice disk_{loop_, {.name = "disk", .size = 512_KiB}};
  const Trace scan_ = open_trace("sequential:requests=100,rate=100");
};

TEST_F(ReplayDriverTest, KeepsTheDepthAndTheOrder) {
  TimedTarget target(loop_);
  const ReplayResult result = replay(scan_, target, {.depth = 10}).or_throw();
  EXPECT_EQ(target.most_in_flight, 10);
  EXPECT_TRUE(std::ranges::is_sorted(target.starts));
  EXPECT_EQ(result.elapsed, 10ms);
  EXPECT_EQ(result.reads.count(), 100);
  EXPECT_EQ(result.reads.mean(), 1ms);
}

TEST_F(ReplayDriverTest, KeepsTheTracesPace) {
  TimedTarget target(loop_);
  const ReplayResult result = replay(scan_, target, {.depth = 8, .speed = 2}).or_throw();
  ASSERT_EQ(target.starts.size(), 100);
  for (const auto& [block, start] : target.starts) EXPECT_EQ(start, 5ms * block);
  EXPECT_EQ(result.max_lag, 0ms);
  EXPECT_EQ(result.reads.percentile(1), 1ms);
}

TEST_F(ReplayDriverTest, SaysHowFarItFellBehindThePace) {
  TimedTarget target(loop_);
  EXPECT_EQ(replay(scan_, target, {.depth = 1, .speed = 20})->max_lag, 99 * 500us);
}

TEST_F(ReplayDriverTest, LeavesTheWarmUpOut) {
  TimedTarget target(loop_);
  const ReplayResult result = replay(scan_, target, {.depth = 4, .warm_up = 60}).or_throw();
  EXPECT_EQ(target.starts.size(), 100);
  EXPECT_EQ(result.reads.count(), 40);
  EXPECT_EQ(result.cache->block_reads, 40);
  EXPECT_EQ(result.elapsed, 10ms);
}

TEST_F(ReplayDriverTest, StopsAtAnErrorWithNothingInFlight) {
  TimedTarget target(loop_);
  target.bad = Offset{10 * kBlockSize};
  EXPECT_THAT(replay(scan_, target, {.depth = 4}).status().message(),
              HasSubstr("at byte 40960 failed: bad sector"));
  EXPECT_EQ(target.in_flight, 0);
  EXPECT_LT(target.starts.size(), 20);
}

TEST_F(ReplayDriverTest, VerifiesASoundDiskWhateverTheOrderOfCompletions) {
  disk_.behaviour().max_latency = 1ms;
  disk_.behaviour().wild_discard = true;
  for (uint64_t seed = 0; seed < 6; ++seed) {
    const Trace trace = scattered_trace(seed, 3, 130_KiB);
    Verifier verifier(trace);
    const auto start = seed % 2 == 0 ? Verifier::Start::kStamp : Verifier::Start::kSurvey;
    loop_.run(verifier.prepare(loop_, disk_, start)).or_throw();
    DeviceTarget target(disk_);
    EXPECT_EQ(replay(trace, target, {.depth = 16}, &verifier).or_throw().verified,
              trace.summary().read_bytes);
  }
}

TEST_F(ReplayDriverTest, VerificationCatchesLostWritesAndSkippedReads) {
  const Trace trace = scattered_trace(1, 3, 130_KiB);
  for (const TraceOp skipped : {TraceOp::kRead, TraceOp::kWrite}) {
    Verifier verifier(trace);
    loop_.run(verifier.prepare(loop_, disk_, Verifier::Start::kStamp)).or_throw();
    CarelessTarget target(disk_, skipped);
    EXPECT_EQ(replay(trace, target, {.depth = 4}, &verifier).status().code(), EILSEQ);
  }
}

TEST_F(ReplayDriverTest, VerificationCatchesOneFlippedBit) {
  Verifier verifier(scan_);
  loop_.run(verifier.prepare(loop_, disk_, Verifier::Start::kSurvey)).or_throw();
  disk_.contents()[5 * kBlockSize + 1023] ^= std::byte{4};
  DeviceTarget target(disk_);
  EXPECT_THAT(replay(scan_, target, {}, &verifier).status().message(),
              HasSubstr("sector at byte 20992"));
}

TEST(FitTrace, PackingKeepsBlocksDistinctAndInOrder) {
  const Trace trace = scattered_trace(2, 20, 1_GiB + 12_KiB);
  const std::vector<TraceRequest> before = transfers_of(trace);
  for (const Bytes room : {64_MiB, 5_MiB, trace.working_set()}) {
    const Trace fitted = fit_trace(trace, room, 512_B, false);
    EXPECT_LE(fitted.summary().address_space, room);
    const std::vector<TraceRequest> after = transfers_of(fitted);
    ASSERT_EQ(after.size(), before.size());
    std::map<uint64_t, uint64_t> places;
    for (size_t i = 0; i < after.size(); ++i) {
      EXPECT_EQ(after[i].extent.length, before[i].extent.length);
      EXPECT_EQ(after[i].extent.offset.value % kBlockSize,
                before[i].extent.offset.value % kBlockSize);
      for (uint64_t n = 0; n < before[i].blocks(); ++n) {
        const uint64_t place = after[i].first_block() + n;
        EXPECT_EQ(places.emplace(before[i].first_block() + n, place).first->second, place);
      }
    }
    const auto not_rising = [](auto a, auto b) { return a.second >= b.second; };
    EXPECT_EQ(std::ranges::adjacent_find(places, not_rising), places.end());
  }
}

TEST(FitTrace, WrapsOnlyOnRequest) {
  const Trace trace = scattered_trace(2, 20, 1_GiB);
  EXPECT_THAT([&] { fit_trace(trace, 1_MiB, 512_B, false); },
              ThrowsMessage<Failure>(HasSubstr("--wrap")));
  const Trace wrapped = fit_trace(trace, 64_KiB, 512_B, true);
  EXPECT_LE(wrapped.summary().address_space, 64_KiB);
  EXPECT_EQ(wrapped.summary().read_bytes, trace.summary().read_bytes);
}

TEST(FitTrace, WidensRequestsForLargeSectors) {
  const Trace trace = scattered_trace(3, 2, 1_MiB);
  const Trace fitted = fit_trace(trace, 1_GiB, 4_KiB, false);
  EXPECT_EQ(fitted.summary().read_bytes, blocks_to_bytes(trace.summary().block_reads));
}

TEST(LatencyRecord, PercentilesAreWithinOnePercent) {
  LatencyRecord record;
  std::vector<Duration> all;
  Random random(1);
  for (int i = 0; i < 10000; ++i) record.add(all.emplace_back(random() >> (25 + random.below(39))));
  std::ranges::sort(all);
  for (const size_t rank : {1, 1250, 5000, 7500, 10000}) {
    const Duration found = record.percentile(static_cast<double>(rank) / 10000);
    EXPECT_GE(found, all[rank - 1]);
    EXPECT_LE(found, all[rank - 1] + all[rank - 1] / 100);
  }
}

TEST(Pattern, IsToldFromOtherData) {
  std::vector<std::byte> data(3 * kSectorSize + 7);
  fill_pattern(std::span(data).first(kSectorSize), {}, 1);
  EXPECT_TRUE(is_blank_or_pattern(data));
  data.back() = std::byte{1};
  EXPECT_FALSE(is_blank_or_pattern(data));
}

}  // namespace
}  // namespace tenure
