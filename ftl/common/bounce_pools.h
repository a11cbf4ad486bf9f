#pragma once

#include <array>
#include <memory>
#include <utility>

#include "base/block_key.h"
#include "io/buffer_pool.h"

namespace tenure {

/// A pool of buffers for each volume, since requests keep theirs while they wait for a disk.
class BouncePools {
 public:
  /// The first pool has `first` bytes, and each later one half of that.
  BouncePools(Loop& loop, Bytes first) : loop_(loop), first_(first), next_(first) {}

  /// Makes the pool when it is first needed.
  BufferPool& of(VolumeId volume) {
    std::unique_ptr<BufferPool>& pool = pools_[raw(volume)];
    if (!pool) pool = std::make_unique<BufferPool>(loop_, std::exchange(next_, first_ / 2));
    return *pool;
  }

 private:
  Loop& loop_;
  Bytes first_;
  Bytes next_;
  std::array<std::unique_ptr<BufferPool>, kMaxVolumes> pools_;
};

}  // namespace tenure
