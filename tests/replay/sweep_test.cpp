#include "replay/sim/sweep.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "replay/report/advice.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::Contains;
using testing::HasSubstr;

/// Two reads of 50 blocks each.
Trace trace_lasting(Duration duration) {
  const Extent extent{{}, blocks_to_bytes(50)};
  return make_trace({{0s, extent}, {duration, extent}});
}

Simulator fixed_simulator(const char* name, uint64_t hits, uint64_t erasures) {
  const auto run = [=](const Trace&, const SimCase& sim_case, Progress&) {
    return SimResult{.cache_size = sim_case.cache_size,
                     .block_read_hits = hits,
                     .written = {sim_case.container_size * erasures},
                     .erasures = erasures};
  };
  return {name, Simulator::Kind::kOffline, run};
}

SimRow only_row(Duration duration, uint64_t bound_erasures) {
  const Sweep sweep{.policies = {"some"}, .sizes = {20_MiB}, .wfue_alpha = 0.75};
  const SweepResult result = run_sweep(
      trace_lasting(duration), sweep,
      {fixed_simulator("some", 40, 30), fixed_simulator(kBoundPolicy, 50, bound_erasures)});
  EXPECT_EQ(result.rows.size(), 1);
  return result.rows.at(0);
}

TEST(Sweep, DerivesThePapersFigures) {
  const SimRow row = only_row(12h, 10);
  EXPECT_EQ(row.read_hit_ratio, 0.4);
  EXPECT_EQ(row.epbpd, 6);  // 30 erasures of 10 containers in half a day.
  EXPECT_EQ(row.fue, 40.0 / (30 * 512));
  EXPECT_NEAR(row.wfue.value(), 0.75 * 40 / 50 + 0.25 * (10 - 30) / 10, 1e-12);
  EXPECT_DOUBLE_EQ(row.life_years.value(), 5.0 / 6);
}

TEST(Sweep, LeavesOutWhatTheTraceCannotGive) {
  const SimRow row = only_row(0s, 0);
  EXPECT_FALSE(row.epbpd);
  EXPECT_FALSE(row.life_years);
  EXPECT_FALSE(row.wfue);
  EXPECT_TRUE(row.fue);
}

SimRow live_row(const char* policy, Bytes size, double saved, double dwpd) {
  const Bytes written{static_cast<uint64_t>(dwpd * static_cast<double>(size.count))};
  return {.sim_case = {.policy = policy, .cache_size = size},
          .result = {.cache_size = size, .written = {written}},
          .disk_time_saved = saved,
          .read_hit_ratio = 1 - saved,  // Hits must not decide.
          .dwpd = dwpd,
          .life_years = 5 / dwpd};
}

TEST(Advice, TakesTheKneeAndThereTheFewestWrites) {
  constexpr Bytes kGigabyte{1'000'000'000};
  const SweepResult result{
      {live_row("a", kGigabyte, 0.30, 1), live_row("a", kGigabyte * 2, 0.600, 9),
       live_row("b", kGigabyte * 2, 0.595, 3), live_row("c", kGigabyte * 2, 0.50, 0.5),
       live_row("a", kGigabyte * 4, 0.61, 2)}};
  const Advice advice = advise(trace_lasting(24h).summary(), result, {});
  EXPECT_EQ(advice.choice, &result.rows[2]);
  EXPECT_THAT(advice.headline, HasSubstr("10.9 TB written"));  // 6 GB on each of 1,825 days.
  EXPECT_THAT(advice.reasons, Contains(HasSubstr("It lasts five with c")));
  EXPECT_THAT(advice.drives, Contains(std::vector<std::string>{"Consumer", "0.3 DWPD", "20 GB"}));
}

TEST(Advice, NeverRecommendsAModelOrAUselessCache) {
  SweepResult result{{live_row("a", 1_GiB, 0.01, 1), live_row("min", 1_GiB, 0.9, 1)}};
  result.rows[1].kind = Simulator::Kind::kOffline;
  const Advice advice = advise(trace_lasting(24h).summary(), result, {});
  EXPECT_EQ(advice.choice, nullptr);
  EXPECT_THAT(advice.headline, HasSubstr("Do not buy"));
}

}  // namespace
}  // namespace tenure
