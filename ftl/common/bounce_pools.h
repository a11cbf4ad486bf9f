#pragma once

#include <array>
#include <memory>

#include "base/block_key.h"
#include "io/buffer_pool.h"

namespace tenure {

/// A pool of buffers for each volume, since requests keep theirs while they wait for a disk.
class BouncePools {
 public:
  BouncePools(Loop& loop, Bytes each) : loop_(loop), each_(each) {}

  /// Makes the pool when it is first needed.
  BufferPool& of(VolumeId volume) {
    std::unique_ptr<BufferPool>& pool = pools_[raw(volume)];
    if (!pool) pool = std::make_unique<BufferPool>(loop_, each_);
    return *pool;
  }

 private:
  Loop& loop_;
  Bytes each_;
  std::array<std::unique_ptr<BufferPool>, kMaxVolumes> pools_;
};

}  // namespace tenure
