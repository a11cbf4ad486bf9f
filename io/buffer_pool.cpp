#include "io/buffer_pool.h"

#include <algorithm>
#include <bit>

#include "base/result.h"

namespace tenure {
namespace {

constexpr size_t kWordBits = 64;

size_t blocks_holding(size_t bytes) { return (bytes + kBlockSize - 1) / kBlockSize; }

}  // namespace

BufferPool::BufferPool(Loop& loop, Bytes capacity)
    : loop_(loop),
      arena_(blocks_holding(capacity.count) * kBlockSize),
      used_(arena_.size() / kBlockSize / kWordBits + 1, ~uint64_t{0}),
      released_(loop) {
  mark(0, arena_.size() / kBlockSize, false);
  loop_.register_memory(arena_.span());
}

BufferPool::~BufferPool() { loop_.unregister_memory(arena_.span()); }

BufferPool::Lease BufferPool::try_acquire(size_t size) {
  return next_turn_ == current_turn_ && size <= arena_.size() ? take(size) : Lease();
}

Task<BufferPool::Lease> BufferPool::acquire(size_t size) {
  const uint64_t turn = next_turn_++;
  for (;;) {
    if (turn == current_turn_) {
      Lease lease = take(size);
      if (lease) {
        ++current_turn_;
        released_.notify_all();
        co_return lease;
      }
    }
    co_await released_.wait();
  }
}

// First fit keeps the buffers in use close together, and so in the processor's cache.
BufferPool::Lease BufferPool::take(size_t size) {
  TENURE_CHECK(size > 0 && size <= arena_.size());
  const size_t blocks = blocks_holding(size);
  size_t first = 0;
  for (size_t at = 0; at < used_.size() * kWordBits;) {
    const uint64_t rest = used_[at / kWordBits] >> (at % kWordBits);
    if ((rest & 1U) != 0) {
      at += static_cast<size_t>(std::countr_one(rest));
      first = at;
      continue;
    }
    at += std::min(static_cast<size_t>(std::countr_zero(rest)), kWordBits - at % kWordBits);
    if (at - first >= blocks) {
      mark(first, blocks, true);
      return {this, arena_.span().subspan(first * kBlockSize, size)};
    }
  }
  return {};
}

void BufferPool::release(std::span<std::byte> data) {
  mark(static_cast<size_t>(data.data() - arena_.span().data()) / kBlockSize,
       blocks_holding(data.size()), false);
  released_.notify_all();
}

void BufferPool::mark(size_t first, size_t blocks, bool used) {
  while (blocks > 0) {
    const size_t count = std::min(blocks, kWordBits - first % kWordBits);
    const uint64_t mask = (~uint64_t{0} >> (kWordBits - count)) << (first % kWordBits);
    uint64_t& word = used_[first / kWordBits];
    word = used ? word | mask : word & ~mask;
    first += count;
    blocks -= count;
  }
}

}  // namespace tenure
