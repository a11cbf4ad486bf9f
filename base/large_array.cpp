#include "base/large_array.h"

#include <sys/mman.h>

#include <cstring>
#include <new>

#include "base/units.h"

namespace tenure {
namespace {

// Below this, clearing heap memory costs less than the page faults of a new mapping.
constexpr size_t kWorthMapping = size_t{1} << 20U;

}  // namespace

void* map_pages(size_t bytes) {
  if (bytes == 0) return nullptr;
  if (bytes < kWorthMapping) {
    return std::memset(::operator new(bytes, std::align_val_t{kBlockSize}), 0, bytes);
  }
  void* pages = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (pages == MAP_FAILED) throw std::bad_alloc();
  constexpr size_t kWorthHugePages = size_t{4} << 20U;
  if (bytes > kWorthHugePages) madvise(pages, bytes, MADV_HUGEPAGE);
  return pages;
}

void unmap_pages(void* pages, size_t bytes) {
  if (bytes < kWorthMapping) {
    ::operator delete(pages, std::align_val_t{kBlockSize});
  } else {
    munmap(pages, bytes);
  }
}

}  // namespace tenure
