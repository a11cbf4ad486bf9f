#pragma once

#include <span>

#include "ftl/engine/engine.h"

namespace tenure {

/// A client's write, zeroing or discard that goes to the disk.
struct DiskChange {
  enum class Kind : uint8_t { kWrite, kZero, kZeroAndUnmap, kDiscard };

  Kind kind = Kind::kWrite;
  Extent extent;  ///< Whole blocks, though a last one may reach beyond the disk.
  std::span<const std::byte> data;
  /// For a write: the sectors of each block to write, which must include all that are dirty.
  std::span<const SectorMask> sectors;
  /// Leave clean copies that are still in RAM, for the caller to replace before it next waits.
  bool spare_rewritable = false;
};

enum class CopiesLeft : uint8_t { kNone, kSome };

/// Changes the disk and forgets the cached copies, in the order that makes any crash safe. The
/// caller holds the request lock on the range.
Task<Result<CopiesLeft>> change_disk(Engine& engine, Volume& volume, DiskChange change);

}  // namespace tenure
