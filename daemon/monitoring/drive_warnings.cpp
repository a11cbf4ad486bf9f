#include "daemon/monitoring/drive_warnings.h"

#include <algorithm>
#include <array>

#include "daemon/monitoring/snapshot.h"
#include "ftl/cache.h"

namespace tenure {
namespace {

/// By bit. The last stands for all higher ones.
constexpr std::array<DriveWarning, 7> kDriveWarnings = {{
    {"spare_exhausted", "is running out of spare flash", "replace it", true},
    {"temperature", "is too hot or too cold", "check its cooling"},
    {"reliability_degraded", "reports degraded reliability", "replace it", true},
    {"read_only", "has made its flash read-only", "run 'tenure flush', and replace it", true},
    {"backup_failed", "has lost its protection against power loss", "replace it", true},
    {"memory_region_read_only", "has made its persistent memory region read-only",
     "Tenure does not use that region"},
    {"unknown", "gives a warning that Tenure does not know", "see 'nvme smart-log'"},
}};

bool endangers_data(const Snapshot& snapshot, const SsdStats& ssd) {
  const auto drive = snapshot.drives.find(ssd.name);
  return drive != snapshot.drives.end() && drive->second.nvme &&
         std::ranges::any_of(drive_warnings(drive->second.nvme->last_warnings),
                             &DriveWarning::endangers_data);
}

}  // namespace

std::vector<DriveWarning> drive_warnings(uint8_t bits) {
  std::vector<DriveWarning> warnings;
  for (size_t bit = 0; bit < kDriveWarnings.size(); ++bit) {
    const unsigned mask = bit + 1 < kDriveWarnings.size() ? 1U : ~0U;
    if ((unsigned{bits} >> bit & mask) != 0) warnings.push_back(kDriveWarnings[bit]);
  }
  return warnings;
}

bool is_suspect(const Snapshot& snapshot, size_t member) {
  bool suspect = false;
  for (const SsdStats& ssd : snapshot.cache.ssds) {
    if (ssd.member != member || ssd.state != SsdStats::State::kInService) continue;
    if (!endangers_data(snapshot, ssd)) return false;
    suspect = true;
  }
  return suspect;
}

void heed_drive_warnings(const Snapshot& snapshot, Cache& cache) {
  for (const SsdStats& ssd : snapshot.cache.ssds)
    cache.set_suspect(ssd.member, is_suspect(snapshot, ssd.member));
}

}  // namespace tenure
