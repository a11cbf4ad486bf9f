#pragma once

#include <cstddef>
#include <span>
#include <type_traits>
#include <utility>

namespace tenure {

/// Zeroed, page-aligned memory, on huge pages where the kernel has them. Throws std::bad_alloc.
void* map_pages(size_t bytes);
void unmap_pages(void* pages, size_t bytes);

/// A fixed array that starts as zero bytes, for per-block tables and for O_DIRECT buffers.
template <typename T>
class LargeArray {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  LargeArray() = default;
  explicit LargeArray(size_t size)
      : data_(static_cast<T*>(map_pages(size * sizeof(T)))), size_(size) {}
  LargeArray(LargeArray&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  LargeArray& operator=(LargeArray&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~LargeArray() { unmap_pages(data_, size_ * sizeof(T)); }

  T& operator[](size_t index) { return data_[index]; }
  const T& operator[](size_t index) const { return data_[index]; }
  /// Starts to load an element into the processor's cache.
  void prefetch(size_t index) const {
    __builtin_prefetch(&data_[index]);
    asm volatile("");  // Or GCC takes this function for one without effect, and drops the call.
  }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] std::span<T> span() { return {data_, size_}; }
  [[nodiscard]] std::span<const T> span() const { return {data_, size_}; }

 private:
  T* data_ = nullptr;
  size_t size_ = 0;
};

/// Memory that any device can read into and write from.
using AlignedBuffer = LargeArray<std::byte>;

}  // namespace tenure
