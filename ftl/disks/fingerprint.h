#pragma once

#include <cstdint>
#include <optional>

#include "ftl/disks/evidence.h"
#include "ftl/format/log_image.h"
#include "io/device.h"
#include "io/loop.h"

namespace tenure {

/// Samples the first `size` bytes of a disk: both ends, where partition tables and superblocks
/// are, and blocks spread over the rest. Nothing if the disk cannot be read.
Task<std::optional<Fingerprint>> take_fingerprint(Device& disk, Bytes size);

/// Counts blocks of a disk that were compared with what the cache expects there.
struct Likeness {
  void count(uint32_t expected, std::optional<uint32_t> found);
  Likeness& operator+=(const Likeness& other);
  [[nodiscard]] uint64_t compared() const { return same + blank + different; }

  uint64_t same = 0;   ///< As expected, and not zeroes.
  uint64_t blank = 0;  ///< Zeroes as expected, which any new disk has.
  uint64_t different = 0;
  uint64_t unreadable = 0;
};

/// What a disk and its host show, against what a volume's record says of the disk.
struct DiskSigns {
  enum class Host : uint8_t {
    kSilent,
    kWritten,
    kUnwritten,  ///< By the modification time, which a program can set back.
    kUntouched,
  };

  [[nodiscard]] bool show_change() const {
    return host == Host::kWritten || landmarks.different > 0 || same_fingerprint == false;
  }

  Host host = Host::kSilent;
  Likeness landmarks;
  std::optional<bool> same_fingerprint;  ///< After a clean stop.
  std::optional<bool> same_uuid;
};

/// `now` is the disk's own evidence, which saves reading its blocks again.
Task<DiskSigns> read_signs(Device& disk, const VolumeRecord& record, const DiskEvidence& now);

/// Compares with the disk the clean blocks near its start, and about 64 others.
Task<Likeness> sample_clean_blocks(Device& disk, const LogImage& image, VolumeId volume);

struct CleanBlockCheck {
  bool differs = false;
  std::optional<Slot> unchecked_from;  ///< Where time ran out, or the disk could not be read.
};

/// Compares the volume's clean blocks with the disk, slot by slot, until one differs.
Task<CleanBlockCheck> check_clean_blocks(Loop& loop, Device& disk, const LogImage& image,
                                         VolumeId volume, Instant deadline);

}  // namespace tenure
