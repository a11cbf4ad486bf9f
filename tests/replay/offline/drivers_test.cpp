#include <gmock/gmock.h>

#include <cerrno>
#include <cstring>

#include "base/random.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"
#include "io/task_group.h"
#include "replay/offline/oracle_target.h"
#include "replay/offline/simulators.h"
#include "replay/trace/generator.h"
#include "tests/replay/offline/block_request.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::ThrowsMessage;

SimResult run_model(const Trace& trace, const SimCase& sim_case) {
  const std::vector<Simulator> simulators = offline_simulators();
  Progress progress;
  return std::ranges::find(simulators, sim_case.policy, &Simulator::name)
      ->run(trace, sim_case, progress);
}

SimCase model_case(std::string policy) {
  return {.policy = std::move(policy), .cache_size = 1_MiB, .container_size = 32_KiB};
}

Trace model_workload() {
  return generate_trace({.objects = 2000, .requests = 30'000, .write_share = 0.2});
}

TEST(ModelsTest, BudgetCoversGarbageCollectionAndIsMostlyUsed) {
  const Trace trace = model_workload();
  for (const char* policy : {"min+", "oracle"}) {
    SimCase sim_case = model_case(policy);
    uint64_t hits_before = 0;
    for (const double share : {0.01, 0.05, 0.15}) {
      sim_case.budget = {BudgetSpec::Kind::kShareOfTraffic, share};
      const SimResult result = run_model(trace, sim_case);
      const double used = static_cast<double>(result.flash_written() / 4_KiB) / (30'000 * share);
      EXPECT_THAT(used, testing::AllOf(testing::Gt(0.9), testing::Le(1))) << policy << share;
      EXPECT_GT(result.block_read_hits, std::exchange(hits_before, result.block_read_hits));
    }
  }
}

TEST(ModelsTest, MinimumHitsTradesHitsForWrites) {
  const Trace trace = model_workload();
  for (const std::string policy : {"min+", "oracle"}) {
    SimCase sim_case = model_case(policy);
    const SimResult all = run_model(trace, sim_case);
    sim_case.parameters[policy + ".hits"] = "3";
    const SimResult few = run_model(trace, sim_case);
    EXPECT_LT(few.block_read_hits, all.block_read_hits);
    EXPECT_LT(few.flash_written(), all.flash_written() / 2);
    EXPECT_GE(few.block_read_hits, 3 * ((few.written[0] + few.written[1]) / 4_KiB));
  }
}

TEST(ModelsTest, NoModelServesADiscardedBlockOrAWriteThatWentAround) {
  const TraceRequest wipe{.extent = {Offset{0}, 1024_GiB}, .op = TraceOp::kDiscard};
  const Trace trace =
      make_trace({block_request(TraceOp::kRead, 1), block_request(TraceOp::kRead, 1U << 20U), wipe,
                  block_request(TraceOp::kRead, 1), block_request(TraceOp::kWrite, 1),
                  block_request(TraceOp::kRead, 1), block_request(TraceOp::kRead, 1)});
  for (const Simulator& simulator : offline_simulators()) {
    for (const Bytes dram : {0_B, 8_KiB}) {
      SimCase sim_case = model_case(simulator.name);
      sim_case.dram = dram;
      EXPECT_EQ(run_model(trace, sim_case).block_read_hits, 2U) << simulator.name;
      sim_case.mode = Mode::kWriteAround;
      EXPECT_EQ(run_model(trace, sim_case).block_read_hits, 1U) << simulator.name;
    }
  }
}

TEST(ModelsTest, DramInFrontAddsHits) {
  const Trace trace = model_workload();
  for (const char* policy : {"unit-lru", "min", "oracle"}) {
    SimCase sim_case = model_case(policy);
    const uint64_t alone = run_model(trace, sim_case).block_read_hits;
    sim_case.dram = 2_MiB;
    EXPECT_GT(run_model(trace, sim_case).block_read_hits, alone) << policy;
  }
}

class OracleTargetTest : public testing::Test {
 protected:
  static constexpr Bytes kDiskSize = 1_MiB;

  OracleTargetTest() {
    Random random(1);
    for (int count = 0; count < 3000; ++count) {
      const Bytes length = 512_B * (1 + random.below(40));
      const Offset offset{random.below((kDiskSize - length) / 512_B) * 512};
      const TraceOp change = random.chance(0.1) ? TraceOp::kDiscard : TraceOp::kWrite;
      requests_.push_back(
          {.extent = {offset, length}, .op = random.chance(0.7) ? TraceOp::kRead : change});
    }
    for (std::byte& byte : disk_.contents()) byte = static_cast<std::byte>(random());
    flash_.behaviour() = {.max_latency = 1ms, .wild_discard = true};
    disk_.behaviour().max_latency = 1ms;
  }

  /// Sends one request, and compares a read with what the disk holds.
  Task<Status> send(ReplayTarget& target, TraceRequest request, std::byte fill) {
    if (request.op == TraceOp::kDiscard) co_return co_await target.discard(request.extent);
    std::vector<std::byte> data(request.extent.length.count, fill);
    if (request.op == TraceOp::kRead) {
      TENURE_CO_TRY(target.read(request.extent.offset, data));
    } else {
      TENURE_CO_TRY(target.write(request.extent.offset, data));
    }
    const std::byte* on_disk = &disk_.contents()[request.extent.offset.value];
    if (memcmp(data.data(), on_disk, data.size()) != 0) co_return Status(EIO, "wrong data");
    co_return Status();
  }

  Task<Status> send_all(ReplayTarget& target) {
    TaskGroup in_flight(loop_);
    for (size_t index = 0; index < requests_.size(); ++index) {
      co_await in_flight.wait_for_at_most(7);
      in_flight.spawn(send(target, requests_[index], static_cast<std::byte>(index)));
    }
    co_return co_await in_flight.join();
  }

  std::unique_ptr<ReplayTarget> open(const Trace& trace) {
    const Layout layout{
        .container_size = 16_KiB, .container_stride = 16_KiB, .data_containers = 31};
    return make_oracle_target(loop_, trace, case_, layout, flash_, disk_);
  }

  SimLoop loop_;
  SimDevice flash_{loop_, {.name = "flash", .size = 512_KiB, .sector_size = 4_KiB}};
  SimDevice disk_{loop_, {.name = "disk", .size = kDiskSize, .sector_size = 4_KiB}};
  SimCase case_{.policy = "oracle", .cache_size = 256_KiB, .container_size = 16_KiB};
  std::vector<TraceRequest> requests_;
};

TEST_F(OracleTargetTest, ReturnsTheDisksBytesAndDoesTheIoThatSimPredicts) {
  const Trace trace = make_trace(requests_);
  const std::unique_ptr<ReplayTarget> target = open(trace);
  ASSERT_EQ(loop_.run(send_all(*target)).message(), "");
  const SimResult predicted = run_model(trace, case_);
  EXPECT_EQ(target->counts()->block_read_hits, predicted.block_read_hits);
  EXPECT_EQ(flash_.counters().written, predicted.flash_written());
  EXPECT_EQ(flash_.counters().discarded, 16_KiB * predicted.erasures);
  EXPECT_GT(predicted.written[raw(WriteCause::kCopyForward)], 0_B);
  const uint64_t misses = trace.summary().block_reads - predicted.block_read_hits;
  EXPECT_LE(disk_.counters().read, blocks_to_bytes(misses + 2 * disk_.counters().writes));
}

TEST_F(OracleTargetTest, FailsOnARequestThatWasNotPlannedAndOnAFlashError) {
  const Trace trace = make_trace(requests_);
  const TraceRequest stray{.extent = {Offset{0}, 1_MiB}};
  EXPECT_EQ(loop_.run(send(*open(trace), stray, {})).code(), EINVAL);
  flash_.behaviour().fault = [](DeviceOp op, Extent) {
    return op == DeviceOp::kWrite ? ENOSPC : 0;
  };
  EXPECT_EQ(loop_.run(send_all(*open(trace))).code(), ENOSPC);
  case_.cache_size = 496_KiB;
  EXPECT_THAT([&] { open(trace); }, ThrowsMessage<UsageError>(HasSubstr("over-provisioning")));
}

}  // namespace
}  // namespace tenure
