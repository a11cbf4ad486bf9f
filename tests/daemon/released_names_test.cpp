// The released names that only an NVMe drive or an hour of running brings out. tests/released
// checks all the others.

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "daemon/control/documents.h"
#include "daemon/monitoring/metrics.h"
#include "replay/live/output.h"

namespace tenure {
namespace {

NvmeHealth health_after_writing(Bytes written) {
  return {.temperature_celsius = 30,
          .host_bytes_written = written,
          .media_bytes_written = written * 2,
          .write_amplification = 2};
}

Snapshot snapshot_on_nvme() {
  Snapshot snapshot;
  snapshot.nvme = NvmeReading{{.write_granularity = 16_KiB}, health_after_writing(1_GiB)};
  return snapshot;
}

void expect_nvme_fields(const std::string& json, std::initializer_list<std::string> fields) {
  const size_t start = json.find("\"nvme\":");
  ASSERT_NE(start, std::string::npos);
  const std::string object = json.substr(start, json.find('}', start) - start);
  for (const std::string& field : fields)
    EXPECT_THAT(object, testing::HasSubstr('"' + field + "\":"));
}

TEST(ReleasedNvmeNames, Status) {
  expect_nvme_fields(
      status_document(snapshot_on_nvme()),
      {"model", "serial", "firmware", "write_granularity_bytes", "optimal_write_bytes",
       "critical_warning", "percentage_used", "available_spare_percent", "spare_threshold_percent",
       "temperature_celsius", "host_read_bytes", "host_written_bytes", "media_errors",
       "power_on_hours", "unsafe_shutdowns", "media_written_bytes", "write_amplification"});
}

TEST(ReleasedLateNames, ProjectedLife) {
  Snapshot snapshot;
  snapshot.cache.uptime = std::chrono::hours(1);
  snapshot.cache.flash.written[0] = 1_GiB;
  EXPECT_THAT(status_document(snapshot),
              testing::HasSubstr(R"("projected_life":{"seconds":0.0,"basis":)"));
  EXPECT_THAT(
      render_metrics(snapshot),
      testing::HasSubstr(
          "# TYPE tenure_projected_life_seconds gauge\ntenure_projected_life_seconds{basis="));
}

TEST(ReleasedNvmeNames, Replay) {
  ReplayOutcome outcome;
  outcome.wear = DriveWear{{}, health_after_writing(1_GiB), health_after_writing(1000_GiB)};
  expect_nvme_fields(
      replay_json({}, {}, outcome),
      {"model", "serial", "host_bytes_written", "media_bytes_written", "write_amplification",
       "percentage_used", "available_spare_percent", "media_errors", "temperature_celsius"});
}

TEST(ReleasedNvmeNames, Metrics) {
  const std::string metrics = render_metrics(snapshot_on_nvme());
  for (const std::string name :
       {"info", "health_readable", "write_granularity_bytes", "critical_warning",
        "endurance_used_ratio", "available_spare_ratio", "available_spare_threshold_ratio",
        "temperature_celsius", "host_read_bytes_total", "host_written_bytes_total",
        "media_errors_total", "unsafe_shutdowns_total", "media_written_bytes_total",
        "write_amplification"}) {
    EXPECT_THAT(metrics, testing::HasSubstr("# TYPE tenure_nvme_" + name + " "));
  }
}

}  // namespace
}  // namespace tenure
