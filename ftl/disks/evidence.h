#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "io/device.h"
#include "io/disk_survey.h"

namespace tenure {

/// A block of a disk whose checksum the cache keeps, to recognise the disk and its use by others.
struct Landmark {
  uint64_t block = 0;
  std::optional<uint32_t> checksum;  ///< Nothing while the cache itself may be changing the block.
  bool is_layout = false;            ///< One of DiskSurvey::layout_blocks. Not logged.
};

/// What the log says about a disk at all times, so that it holds after a crash too.
struct DiskEvidence {
  static constexpr size_t kMaxLandmarks = 80;

  /// Takes VolumeRecord::evidence. Gives no evidence if the bytes make no sense.
  static DiskEvidence decode(std::span<const std::byte> bytes);
  [[nodiscard]] std::vector<std::byte> encode() const;

  [[nodiscard]] std::optional<uint32_t> checksum_of(uint64_t block) const;

  std::optional<WriteMark> mark;    ///< Nothing while the cache itself may be writing the disk.
  uint32_t uuid = 0;                ///< See DiskSurvey.
  std::vector<Landmark> landmarks;  ///< By block.
};

/// The surveyed blocks, the usual places of superblocks, and blocks spread over the disk; by block
/// and without checksums.
std::vector<Landmark> choose_landmarks(Bytes disk_size, const DiskSurvey& survey);

/// The block's content_hash(); nothing if it cannot be read.
Task<std::optional<uint32_t>> read_checksum(Device& disk, uint64_t block);

/// The landmarks of a disk as it is now, and no write mark.
Task<DiskEvidence> gather_evidence(Device& disk, const DiskSurvey& survey);

}  // namespace tenure
