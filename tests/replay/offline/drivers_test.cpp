#include <gmock/gmock.h>

#include <cerrno>
#include <cstring>
#include <fstream>

#include "base/random.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"
#include "io/task_group.h"
#include "replay/offline/demand.h"
#include "replay/offline/oracle_target.h"
#include "replay/offline/plan_file.h"
#include "replay/offline/simulators.h"
#include "replay/offline/study.h"
#include "replay/trace/generator.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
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

TraceRequest block_request(TraceOp op, uint64_t block, Duration time = {}, uint32_t device = 0) {
  return {.time = time, .extent = {Offset{block * kBlockSize}, 4_KiB}, .device = device, .op = op};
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

std::vector<double> demand_cells(const Demand& demand) {
  std::vector<double> cells;
  for (size_t file = 0; file < demand.files.size(); ++file) {
    cells.insert(cells.end(), demand.probability[file].begin(), demand.probability[file].end());
  }
  return cells;
}

TEST(DemandTest, TablesReadTheSameHoweverTheyAreLaidOut) {
  for (const char* text : {
           "file,a,b\n0,0.5,0.25\n3,0,1\n",
           "Demand by file, March\n\n# note\nFile ; a ; b\n0;0,5;25 %\n;;\n3;;1\nTotal;0,5;1,25",
           ("sep=,\n\"file\",\"a\",\"b\",Total,\n\"0\",\"0,5\",.25,0.75,\n"
            "file,a,b,Total\n3.0,0,1e0,1"),
           ",extent,a,b\n0,0,0.5,0.25\n1,3,0,1\n",
           "Probability\tNode\tFile\tComment\n0.5\ta\t0\thot\n0.25\tb\t0\n100%\tB\t3\n",
           "offset,node,p\n0,a,0.5\n0x0,b,0.25\n3MiB,b,1\n",
       }) {
    SCOPED_TRACE(text);
    const Demand demand = parse_demand_table(text, "table", 1_MiB);
    EXPECT_THAT(demand.nodes, ElementsAre("a", "b"));
    EXPECT_THAT(demand_cells(demand), ElementsAre(0.5, 0.25, 0, 1));
    EXPECT_EQ(demand.files.at(1).offset, Offset{(3_MiB).count});
  }
}

TEST(DemandTest, UnsoundTablesAreRefusedByLine) {
  const std::vector<std::pair<const char*, const char*>> cases = {
      {"0,0.5\n", "has no header"},
      {"file,a\n", "has no rows"},
      {"file,a,A\n0,1,1\n", "line 1: node \"A\" has two columns"},
      {"file,node,share\n0,a,1\n", "needs a probability column"},
      {"file,a\n\n0,1.5\n", "line 3: \"1.5\" is not a probability"},
      {"file,a\n0,nan\n", "not a probability"},
      {"file,a\n0,0,5\n", "line 2: it has 3 fields"},
      {"file,a\n1,0.5\n01,0.5\n", "line 3: file \"1\" at node \"a\" was given before"},
      {"file,a\n,0.5\n", "names no file"},
      {"offset,a\n4096,0.5\n", "not a multiple of --extent-size"},
  };
  for (const auto& bad : cases) {
    EXPECT_THAT([&] { parse_demand_table(bad.first, "table", 1_MiB); },
                ThrowsMessage<Failure>(HasSubstr(bad.second)));
  }
}

TEST(DemandTest, TracesGiveTheShareOfSlotsWithARead) {
  const std::vector<Trace> traces = {
      make_trace({block_request(TraceOp::kRead, 0), block_request(TraceOp::kRead, 1, 1s),
                  block_request(TraceOp::kWrite, 9, 12s), block_request(TraceOp::kRead, 0, 25s),
                  block_request(TraceOp::kRead, 2, 40s, 1)}),
      make_trace({block_request(TraceOp::kRead, 1), block_request(TraceOp::kRead, 1, 20s)})};
  const Demand demand = measure_demand(traces, 8_KiB, {.count = 4});
  EXPECT_THAT(demand.nodes, ElementsAre("memory", "memory-2"));
  EXPECT_THAT(demand_cells(demand), ElementsAre(0.5, 1, 0.25, 0));
  EXPECT_EQ(demand.files[1].volume, 1U);
  EXPECT_EQ(demand.files[1].offset, Offset{8192});
  EXPECT_EQ(measured_slot_length(traces, {.count = 4}), 10s);
}

NodePlan read_plan_text(const std::string& text, const std::string& node = "") {
  const std::string path = testing::TempDir() + "tenure-plan-" + std::to_string(getpid());
  std::ofstream(path) << text;
  const std::unique_ptr<const char, int (*)(const char*)> cleanup(path.c_str(), std::remove);
  return read_node_plan(path, node);
}

TEST(PlanFileTest, ReadsBackWhatWasWritten) {
  const std::vector<NodePlan> nodes = {{"a \"b\"", {{1, {Offset{8192}, 1_MiB}, 1500ms}}},
                                       {"c", {}}};
  const std::string both = study_json({}, nodes);
  EXPECT_EQ(read_plan_text(both, "a \"b\""), nodes[0]);
  EXPECT_EQ(read_plan_text("\xef\xbb\xbf" + study_json({}, std::span(nodes).last(1))), nodes[1]);
  EXPECT_THAT([&] { read_plan_text(both); }, ThrowsMessage<Failure>(HasSubstr("for 2 nodes")));
  EXPECT_THAT([&] { read_plan_text(both, "d"); }, ThrowsMessage<Failure>(HasSubstr("no node")));
}

TEST(PlanFileTest, UnsoundPlansAreRefused) {
  const auto with_extent = [](const std::string& fields) {
    return R"({"format":"tenure-plan","version":1,"nodes":[{"extents":[{)" + fields + "}]}]}";
  };
  EXPECT_EQ(read_plan_text(with_extent(R"("offset":512,"length":4096,"retention_seconds":1)"))
                .extents.at(0)
                .extent,
            (Extent{Offset{0}, 8_KiB}));
  const std::vector<std::pair<std::string, const char*>> cases = {
      {"file,a", "is not a plan"},
      {"[]", "is not a plan"},
      {R"({"format":"tenure-plan","version":2})", "only version 1"},
      {with_extent(R"("offset":-1,"length":1,"retention_seconds":1)"), "extent 1: \"offset\""},
      {with_extent(R"("offset":0,"length":0,"retention_seconds":1)"), "\"length\""},
      {with_extent(R"("offset":0,"length":1,"retention_seconds":1e30)"), "\"retention_seconds\""},
  };
  for (const auto& bad : cases) {
    EXPECT_THAT([&] { read_plan_text(bad.first); }, ThrowsMessage<Failure>(HasSubstr(bad.second)));
  }
}

}  // namespace
}  // namespace tenure
