#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace tenure {

class Cache;
struct Snapshot;

/// One of SMART's critical warnings.
struct DriveWarning {
  std::string_view name;
  std::string_view symptom;  ///< Follows "The SSD".
  std::string_view advice;
  bool endangers_data = false;  ///< The drive should not hold the only copy of anything.
};

/// The warnings in the log's bit mask.
std::vector<DriveWarning> drive_warnings(uint8_t bits);

/// Whether every SSD of the member that is in service has a warning that endangers its data.
bool is_suspect(const Snapshot& snapshot, size_t member);

/// Keeps dirty data off the members that are suspect. Call it at home, as often as drives are read.
void heed_drive_warnings(const Snapshot& snapshot, Cache& cache);

}  // namespace tenure
