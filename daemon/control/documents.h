#pragma once

#include <optional>
#include <string>
#include <vector>

#include "daemon/control/operations.h"
#include "daemon/monitoring/snapshot.h"
#include "ftl/check.h"
#include "ftl/common/ledger.h"

// What commands print with --json, each as one line. docs/reference/commands.md lists the fields.
// A document has the field "error" exactly if its command failed.

namespace tenure {

std::string error_document(const Status& error);
std::string status_document(const Snapshot& snapshot);
std::string set_document(const CacheStats& cache, const ChangeNotice& notice);
std::string attach_document(const VolumeStats& volume, const std::string& block_device,
                            const ChangeNotice& notice);

struct GrownVolume {
  std::string name;
  Bytes old_size;
  Bytes size;
};
std::string grow_document(const std::vector<GrownVolume>& volumes, const ChangeNotice& notice,
                          const Status& status);
std::string replace_document(const CacheStats& cache, const std::string& ssd,
                             const ChangeNotice& notice, const Status& status);
std::string flush_document(const FlushOutcome& outcome);
std::string detach_document(const DetachOutcome& outcome);
std::string check_document(const CheckReport& report);

/// A disk that was parted from a cache that is gone, and what the ledger said of it before.
struct StrandedDisk {
  std::string volume;
  std::string device;
  std::optional<LedgerEntry> entry;
};
std::string lost_cache_document(const std::vector<StrandedDisk>& disks);

/// The disks that a cache has forgotten, or with an error those that it would have.
std::string lost_disks_document(const std::vector<CheckReport::Volume>& missing, size_t remaining,
                                const Status& status);

}  // namespace tenure
