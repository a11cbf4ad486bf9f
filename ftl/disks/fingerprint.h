#pragma once

#include <optional>

#include "ftl/format/log_image.h"
#include "io/device.h"

namespace tenure {

/// Samples the first `size` bytes of a disk: both ends, where partition tables and superblocks
/// are, and blocks spread over the rest. Nothing if the disk cannot be read.
Task<std::optional<Fingerprint>> take_fingerprint(Device& disk, Bytes size);

/// Whether someone has written the disk since the cache last saw it. After a clean stop the
/// fingerprint tells. Otherwise, if `trust_clean`, a sample of the clean blocks is compared with
/// the disk. Either can miss a change.
Task<bool> disk_has_changed(Device& disk, const LogImage& image, VolumeRecord record,
                            bool trust_clean);

}  // namespace tenure
