#pragma once

#include <optional>
#include <span>

#include "ftl/disks/binding.h"
#include "ftl/disks/fingerprint.h"
#include "ftl/disks/history.h"

namespace tenure {

/// All that is known about one disk and the volume that it is meant for.
struct DiskFindings {
  std::optional<LedgerEntry> entry;  ///< Under the disk's identity.
  History history = History::kUnknown;
  DiskSurvey survey;
  DiskSigns signs;
  Likeness clean;  ///< Of a sample of the clean blocks.

  Bytes dirty;  ///< What the cache holds for the volume.
  /// The disk's own note knows of a later state of the cache.
  bool is_behind_note = false;
  /// Whether the log has followed all of Tenure's own writes to the disk, as far as is known.
  bool log_is_whole = true;
};

/// Where the identity does not prove that this is the volume's disk, the contents must. `volumes`
/// are all that the cache has.
Task<Status> check_same_disk(const Binding& binding, const DiskFindings& found,
                             std::span<const VolumeRecord> volumes, bool force);

/// Nothing cached is kept for a released disk, but its name must not pass to another volume's.
Task<Status> check_released_disk(const Binding& binding, DiskFindings& found,
                                 std::span<const VolumeRecord> volumes);

}  // namespace tenure
