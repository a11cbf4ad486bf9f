#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "base/large_array.h"
#include "io/wait_queue.h"

namespace tenure {

/// Lends block-aligned buffers of any size from one registered arena, first come first served.
class BufferPool {
 public:
  class Lease {
   public:
    Lease() = default;
    Lease(Lease&& other) noexcept
        : pool_(std::exchange(other.pool_, nullptr)), data_(other.data_) {}
    Lease& operator=(Lease&& other) noexcept {
      std::swap(pool_, other.pool_);
      std::swap(data_, other.data_);
      return *this;
    }
    ~Lease() {
      if (pool_ != nullptr) pool_->release(data_);
    }

    [[nodiscard]] std::span<std::byte> span() const { return data_; }
    explicit operator bool() const { return pool_ != nullptr; }

   private:
    friend class BufferPool;
    Lease(BufferPool* pool, std::span<std::byte> data) : pool_(pool), data_(data) {}

    BufferPool* pool_ = nullptr;
    std::span<std::byte> data_;
  };

  BufferPool(Loop& loop, Bytes capacity);
  BufferPool(const BufferPool&) = delete;
  BufferPool& operator=(const BufferPool&) = delete;
  ~BufferPool();

  /// An empty lease if there is no room, or others are waiting. Requires a size above 0.
  Lease try_acquire(size_t size);
  /// Waits for room. A task that holds a lease must not wait for a second one.
  Task<Lease> acquire(size_t size);

 private:
  Lease take(size_t size);
  void release(std::span<std::byte> data);
  void mark(size_t first, size_t blocks, bool used);

  Loop& loop_;
  AlignedBuffer arena_;
  std::vector<uint64_t> used_;  // One bit a block.
  uint64_t next_turn_ = 0;
  uint64_t current_turn_ = 0;
  WaitQueue released_;
};

}  // namespace tenure
