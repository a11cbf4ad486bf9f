// What `tenure plan` reads and writes: tables of demand, traces, and plan files.
#include <gmock/gmock.h>
#include <unistd.h>

#include <fstream>

#include "base/result.h"
#include "replay/offline/demand.h"
#include "replay/offline/plan_file.h"
#include "replay/offline/study.h"
#include "tests/replay/offline/block_request.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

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
