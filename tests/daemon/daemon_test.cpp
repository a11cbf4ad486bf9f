#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>

#include "base/checksum.h"
#include "config/config_file.h"
#include "config/text_file.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/control/documents.h"
#include "daemon/front_ends/ublk/host_state.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/state_directory.h"
#include "daemon/memory.h"
#include "daemon/monitoring/metrics.h"
#include "daemon/monitoring/problems.h"

namespace tenure {
namespace {

using testing::HasSubstr;

class InScratchFolder : public testing::Test {
 protected:
  void SetUp() override {
    std::string pattern = testing::TempDir() + "tenure-XXXXXX";
    ASSERT_NE(::mkdtemp(pattern.data()), nullptr);
    folder_ = pattern;
  }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  void put(const std::filesystem::path& name, const std::string& text) const {
    std::filesystem::create_directories((folder_ / name).parent_path());
    std::ofstream(folder_ / name) << text;
  }

  std::filesystem::path folder_;
};

using StateDirectoryTest = InScratchFolder;

TEST_F(StateDirectoryTest, KeepsAnEntryForEachIdentity) {
  const auto loop = EventLoop::create();
  const std::vector<std::string> identities = {"", "../../x", "a\nmay-be-dirty true",
                                               std::string(512, 'w')};
  const auto entry_for = [](size_t i) {
    return LedgerEntry{CacheId{~i}, (i & 1U) != 0, (i & 2U) != 0};
  };
  StateDirectory state(*loop, folder_ / "new/state/");
  for (size_t i = 0; i < identities.size(); ++i) {
    EXPECT_EQ(loop->run(state.load(identities[i])).or_throw(), std::nullopt);
    loop->run(state.store(identities[i], entry_for(i + 1))).or_throw();
    loop->run(state.store(identities[i], entry_for(i))).or_throw();
  }
  StateDirectory reopened(*loop, folder_ / "new/state");
  for (size_t i = 0; i < identities.size(); ++i) {
    EXPECT_EQ(loop->run(reopened.load(identities[i])).or_throw(), entry_for(i));
  }
}

TEST_F(StateDirectoryTest, OneDamagedCopyIsHarmlessAndTwoAreNotBelieved) {
  const auto loop = EventLoop::create();
  StateDirectory state(*loop, folder_);
  const LedgerEntry entry{CacheId{0x1234}, true, false, VolumeId{3}, 7, {{7, 100}, {6, 5}}};
  loop->run(state.store("disk", {})).or_throw();
  loop->run(state.store("disk", entry)).or_throw();
  const std::filesystem::path file = *std::filesystem::directory_iterator(folder_);
  const std::string intact = read_text_file(file, 1_MiB);
  for (size_t at = 0; at < intact.find("  "); at += 3) {
    std::string flipped = intact;
    flipped[at + at % 2 * 4096] ^= 1;
    put(file, flipped);
    EXPECT_EQ(loop->run(state.load("disk")).or_throw(), entry) << at;
    flipped[at + (at + 1) % 2 * 4096] ^= 1;
    put(file, at % 8 == 0 ? intact.substr(0, at) : flipped);
    EXPECT_EQ(loop->run(state.load("disk")).status().code(), EUCLEAN) << at;
  }
}

TEST_F(StateDirectoryTest, LaterStoresAndNotesGoIntoTheSameBlocks) {
  const auto loop = EventLoop::create();
  StateDirectory state(*loop, folder_);
  const std::string disk = "disk";
  LedgerEntry entry{.cache = CacheId{1}, .epoch = 2, .reached = {{2, 10}, {2, 20}}};
  loop->run(state.store(disk, entry)).or_throw();
  const std::filesystem::path file = *std::filesystem::directory_iterator(folder_);
  const uintmax_t size = std::filesystem::file_size(file);
  std::filesystem::create_hard_link(file, folder_ / "link");
  entry.missed_writes = true;
  loop->run(state.store(disk, entry)).or_throw();
  loop->run(state.note(disk, 1, {2, 25}));
  EXPECT_TRUE(std::filesystem::equivalent(file, folder_ / "link"));
  EXPECT_EQ(std::filesystem::file_size(file), size);
  entry.reached[1].pages = 25;
  EXPECT_EQ(loop->run(state.load(disk)).or_throw(), entry);

  entry = {.cache = CacheId{2}, .epoch = 2, .reached = {{1, 1}, {1, 1}}};
  loop->run(state.store(disk, entry)).or_throw();
  EXPECT_EQ(loop->run(state.load(disk)).or_throw(), entry) << "the note was of another cache";
}

TEST_F(StateDirectoryTest, ReadsAndReplacesARecordOfVersion1) {
  const auto loop = EventLoop::create();
  StateDirectory state(*loop, folder_);
  const std::string body =
      "tenure disk record 1\ncache 000000000000002a\nmay-be-dirty true\nleft-behind false\ndisk "
      "d\n";
  put(folder_ / FileLedger::file_name("d"),
      fmt::format("{}crc32c {:08x}\n", body, crc32c(std::as_bytes(std::span(body)))));
  LedgerEntry entry{.cache = CacheId{42}, .may_be_dirty = true};
  EXPECT_EQ(loop->run(state.load("d")).or_throw(), entry);
  entry.epoch = 9;
  loop->run(state.store("d", entry)).or_throw();
  EXPECT_EQ(loop->run(state.load("d")).or_throw(), entry);
}

TEST_F(StateDirectoryTest, AFailedStoreIsReported) {
  const auto loop = EventLoop::create();
  StateDirectory state(*loop, folder_ / "state");
  std::filesystem::remove(folder_ / "state");
  EXPECT_THAT(loop->run(state.store("disk", {})).message(), HasSubstr("cannot write"));
}

int run_tenure(std::vector<const char*> words) {
  const std::vector<Command> commands = {format_command(), flush_command(), detach_command()};
  words.insert(words.begin(), "tenure");
  return run_command_line(commands, static_cast<int>(words.size()), words.data());
}

using DetachTest = InScratchFolder;

TEST_F(DetachTest, TheDeviceOfAMissingDiskIsNeverResumed) {
  const std::string cache = folder_ / "cache";
  const std::string kept = folder_ / "kept";
  const std::string lost = folder_ / "lost";
  const auto permit_for_new_disk = [&](const std::string& path) {
    create_file(path, 8_MiB);
    const auto loop = EventLoop::create();
    const uint64_t token = ublk::disk_token(open_device(*loop, path)->info().identity);
    ublk::TakeOverPermit permit(folder_, token, "a cache");
    permit.grant().or_throw();
    return permit;
  };
  const ublk::TakeOverPermit kept_permit = permit_for_new_disk(kept);
  const ublk::TakeOverPermit lost_permit = permit_for_new_disk(lost);
  ASSERT_EQ(run_tenure({"format", "--cache", cache.c_str(), "--size", "32MiB", "--container-size",
                        "256KiB"}),
            kExitSuccess);
  // Opening the cache binds both disks to it.
  ASSERT_EQ(run_tenure({"flush", "--cache", cache.c_str(), "--backing", kept.c_str(), "--backing",
                        lost.c_str(), "--state-dir", folder_.c_str()}),
            kExitSuccess);

  ASSERT_EQ(run_tenure({"detach", "--missing", "--cache", cache.c_str(), "--backing", kept.c_str(),
                        "--state-dir", folder_.c_str()}),
            kExitSuccess);
  EXPECT_TRUE(kept_permit.granted());
  EXPECT_FALSE(lost_permit.granted());
}

using MemoryHeadroomTest = InScratchFolder;

TEST_F(MemoryHeadroomTest, IsTheTightestOfHostAndCgroups) {
  put("proc/meminfo", "MemTotal: 8388608 kB\nMemAvailable:  1048576 kB\n");
  put("proc/self/cgroup", "4:memory:/job\n0::/slice/unit\n");
  put("sys/fs/cgroup/slice/unit/memory.max", "max\n");
  EXPECT_EQ(memory_headroom(folder_).value().bytes, 1_GiB);

  put("sys/fs/cgroup/slice/memory.max", "10000\n");
  put("sys/fs/cgroup/slice/memory.current", "9000\n");
  put("sys/fs/cgroup/slice/memory.stat", "anon 4000\ninactive_file 3000\nactive_file 2000\n");
  EXPECT_EQ(memory_headroom(folder_).value().bytes, 6000_B);
  EXPECT_THAT(memory_headroom(folder_).value().source, HasSubstr("slice/memory.max"));

  put("sys/fs/cgroup/memory/job/memory.limit_in_bytes", "5000\n");
  put("sys/fs/cgroup/memory/job/memory.usage_in_bytes", "5500\n");
  EXPECT_EQ(memory_headroom(folder_).value().bytes, 0_B);
}

TEST(MemoryNeed, CountsTheQueueOfEachUblkVolume) {
  const Layout layout = Layout::for_data(8_MiB, 256_KiB).or_throw();
  const Bytes bare = daemon_memory_needed(CachePlan::single(layout), Settings());
  Settings settings{.backings = {{"a", "/a"}, {"b", "/b"}, {"c", "/c"}}};
  const Bytes three = daemon_memory_needed(CachePlan::single(layout), settings);
  EXPECT_GT(three, bare);
  EXPECT_LE(three, bare + 16_MiB);
  settings.ublk = true;
  EXPECT_EQ(daemon_memory_needed(CachePlan::single(layout), settings), three + 48_MiB);
}

/// A day in which a cache of 100 containers took 200 MiB.
Snapshot one_day() {
  Snapshot day;
  day.cache.data_size = 100_MiB;
  day.cache.data_containers = 100;
  day.cache.uptime = std::chrono::hours(24);
  day.cache.flash.written = {150_MiB, 20_MiB, 20_MiB, 10_MiB};
  day.cache.flash.erasures = 50;
  day.cache.flash.dram_block_hits = 100 * 256;
  day.cache.lifetime_written = 500_MiB;
  day.cache.volumes.push_back({.name = "a",
                               .counters = {.read_hit_bytes = 400_MiB},
                               .disk = {.cost_source = DiskCostSource::kLearned}});
  day.detached.push_back({.counters = {.read_hit_bytes = 300_MiB}});
  return day;
}

Snapshot with_every_figure() {
  Snapshot day = one_day();
  day.cache.budget = {BudgetSpec::Kind::kDriveWritesPerDay, 1};
  day.preload.emplace();
  day.tls_expiry = 2e9;
  day.cache.ssds = {{.name = "ssd"}};
  day.nvme = {
      {.model = "A \"quoted\" model", .write_granularity = 16_KiB},
      NvmeHealth{
          .temperature_celsius = -5, .media_bytes_written = 1_GiB, .write_amplification = 1.5}};
  return day;
}

TEST(SnapshotFigures, Wear) {
  EXPECT_DOUBLE_EQ(one_day().epbpd(), 0.5);
  EXPECT_EQ(one_day().fue(), 3);
  EXPECT_EQ(Snapshot().fue(), std::nullopt);
  EXPECT_FALSE(Snapshot().projected_life().has_value());
}

TEST(SnapshotFigures, LifeUsesTheBestBasis) {
  Snapshot day = one_day();
  const auto days_left = [&] { return day.projected_life().value().seconds / 86400; };
  EXPECT_DOUBLE_EQ(days_left(), (1825 * 100 - 500) / 200.0);
  day.nvme = {{}, NvmeHealth{.percentage_used = 20, .host_bytes_written = 1000_MiB}};
  EXPECT_DOUBLE_EQ(days_left(), 20);
  day.endurance = 3000_MiB;
  EXPECT_DOUBLE_EQ(days_left(), 10);
  day.endurance = 1_MiB;
  EXPECT_DOUBLE_EQ(days_left(), 0);
}

TEST(SnapshotFigures, LifeAllowsForTheBudgetAndWaitsAnHour) {
  Snapshot day = one_day();
  day.cache.budget = {BudgetSpec::Kind::kDriveWritesPerDay, 0.5};
  EXPECT_DOUBLE_EQ(day.projected_life().value().seconds / 86400, (1825 * 100 - 500) / 50.0);
  day.cache.uptime = std::chrono::minutes(59);
  EXPECT_FALSE(day.projected_life().has_value());
}

TEST(SnapshotFigures, EachTroubleIsAProblemOfItsVolumeAndOfTheCache) {
  using namespace std::chrono_literals;
  const std::vector<VolumeTrouble> troubles = {
      {.unwritable = 4_KiB, .write_error = "full"}, {.damaged = 4_KiB}, {.dirty_age = 1h}};
  for (const VolumeTrouble& trouble : troubles) {
    Snapshot now = one_day();
    now.cache.volumes.push_back({.name = "b", .trouble = trouble});
    EXPECT_EQ(condition_of(now, now.cache.volumes[0]).state(), "healthy");
    EXPECT_EQ(condition_of(now, now.cache.volumes[1]).state(), "degraded");
    EXPECT_THAT(condition_of(now).problems,
                testing::ElementsAre(testing::StartsWith("Volume b: ")));
  }
  Snapshot now = one_day();
  now.cache.ssds = {{.name = "ssd"}};
  now.drives["ssd"].stall = now.state_stall = 9s;
  EXPECT_THAT(condition_of(now).problems,
              testing::ElementsAre(HasSubstr("SSD"), HasSubstr("state directory")));
  now.cache.volumes[0].flush_failed = true;
  EXPECT_EQ(condition_of(now).state(), "failed");
}

TEST(SnapshotFigures, StatusShowsTheDrive) {
  testing::internal::CaptureStdout();
  print_document(DocumentKind::kStatus, status_document(with_every_figure()), false);
  EXPECT_THAT(testing::internal::GetCapturedStdout(),
              testing::AllOf(HasSubstr("temperature -5 C"), HasSubstr("write amplification 1.50")));
}

TEST(MetricsPage, HasARowForExactlyTheMetricsThatAreServed) {
  std::set<std::string> served;
  std::istringstream metrics(render_metrics(with_every_figure()));
  for (std::string line, name, type; std::getline(metrics, line);) {
    if (line.starts_with("# TYPE ")) std::istringstream(line.substr(7)) >> name >> type;
    if (line.starts_with("#")) continue;
    std::string labels;
    for (size_t end = line.find("=\""); end != std::string::npos; end = line.find("=\"", end + 1)) {
      const size_t start = line.find_last_of("{,", end) + 1;
      const std::string label = line.substr(start, end - start);
      if (label != "le") labels += (labels.empty() ? "`" : ", `") + label + "`";
    }
    served.insert("| `" + name + "` | " + type + " | " + labels + (labels.empty() ? "|" : " |"));
  }
  std::set<std::string> listed;
  std::istringstream page(read_text_file(TENURE_SOURCE_DIR "/docs/reference/metrics.md", 1_MiB));
  for (std::string row; std::getline(page, row);) {
    if (row.starts_with("| `tenure_"))
      listed.insert(row.substr(0, row.rfind('|', row.size() - 2) + 1));
  }
  EXPECT_THAT(listed, testing::ContainerEq(served));
}

TEST(ExampleConfig, ShowsTheRealDefaults) {
  std::string enabled;
  std::istringstream example(read_text_file(TENURE_SOURCE_DIR "/config/example.toml", 1_MiB));
  for (std::string line; std::getline(example, line);) {
    if (line.size() > 1 && line[0] == '#' && std::isalpha(line[1]) != 0)
      enabled += line.substr(1) + "\n";
  }
  const CacheOptions defaults = cache_options({});
  const Settings expected{.verify_time = defaults.verify_time,
                          .reconnect_wait = OpenOptions().reconnect_wait,
                          .disk_timeout = disk_time_limit({}),
                          .policy = defaults.policy.name,
                          .trim = defaults.trim,
                          .max_dirty_share = defaults.max_dirty_share,
                          .max_dirty_age = defaults.max_dirty_age,
                          .sequential_cutoff = defaults.sequential_cutoff};
  EXPECT_EQ(parse_config(enabled, "example", {}), expected);
}

}  // namespace
}  // namespace tenure
