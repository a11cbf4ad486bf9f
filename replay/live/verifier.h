#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "io/device.h"
#include "io/loop.h"
#include "replay/live/touched_ranges.h"

namespace tenure {

/// Knows the CRC32C of what each sector that a trace reads must hold: 32 bytes for each block.
/// Its user keeps a write or discard from being in flight together with a request that overlaps it.
class Verifier {
 public:
  enum class Start : uint8_t {
    kSurvey,  ///< Read what the disk holds.
    kStamp,   ///< Write each sector differently, so that a misplaced read cannot pass as zeroes.
  };

  explicit Verifier(const Trace& trace);

  /// Learns or sets the starting contents, straight on the disk.
  Task<Status> prepare(Loop& loop, Device& disk, Start start);

  /// Fills in a write's data, and expects it from now on.
  void write(Offset offset, std::span<std::byte> data);
  /// The range may now hold anything, but must not change again after it has been read.
  void discard(Extent extent);
  /// EILSEQ, naming the first sector that is wrong.
  Status check(Offset offset, std::span<const std::byte> data);

 private:
  Task<Status> prepare_pieces(Device& disk, Start start);
  [[nodiscard]] size_t index_of(Offset offset) const;
  void expect(Offset offset, std::span<const std::byte> data);

  TouchedRanges read_;
  std::vector<uint32_t> checksums_;  // By packed sector; 0 where it is not known.
  uint64_t version_;
  size_t next_range_ = 0;  // How far prepare() has come.
  Bytes next_in_range_;
};

}  // namespace tenure
