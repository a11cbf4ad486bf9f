#include "daemon/front_ends/ublk/resident_memory.h"

#include <malloc.h>
#include <pthread.h>
#include <sys/mman.h>

#include <array>
#include <cerrno>
#include <climits>
#include <cstring>
#include <fstream>
#include <sstream>
#include <vector>

#include "base/units.h"

namespace tenure::ublk {
namespace {

constexpr size_t kStackInUse = (256_KiB).count;
constexpr size_t kHeapReserve = (4_MiB).count;
/// Read-only data beyond this is a library's tables, such as ICU's, which no request reads.
constexpr size_t kLargestTables = (4_MiB).count;

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr bool kHasShadowMemory = true;  // Terabytes of it.
#else
constexpr bool kHasShadowMemory = false;
#endif

size_t default_stack_size() {
  pthread_attr_t attributes;
  size_t size = 0;
  if (pthread_getattr_default_np(&attributes) != 0) return size;
  pthread_attr_getstacksize(&attributes, &size);
  pthread_attr_destroy(&attributes);
  return size;
}

}  // namespace

Status lock_memory() {
  mallopt(M_TRIM_THRESHOLD, INT_MAX);
  mallopt(M_MMAP_THRESHOLD, static_cast<int>((1_MiB).count));
  // Without MCL_ONFAULT each thread's whole stack would be taken.
  if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0) return {};
  return Status::from_errno(errno, "cannot lock the daemon's memory");
}

void reserve_thread_memory() {
  std::array<char, kStackInUse> stack;
  explicit_bzero(stack.data(), stack.size());
  constexpr size_t kPiece = (64_KiB).count;
  std::vector<std::vector<char>> pieces(kHeapReserve / kPiece, std::vector<char>(kPiece));
  for (std::vector<char>& piece : pieces) explicit_bzero(piece.data(), piece.size());
}

void make_memory_resident() {
  if (kHasShadowMemory) return;
  const size_t stack_size = default_stack_size();
  std::ifstream maps("/proc/self/maps");
  uintptr_t guard_end = 0;
  for (std::string line; std::getline(maps, line);) {
    uintptr_t begin = 0;
    uintptr_t end = 0;
    char dash = 0;
    std::string access;
    std::istringstream(line) >> std::hex >> begin >> dash >> end >> access;
    const size_t size = end - begin;
    if (access == "---p" && size <= (64_KiB).count) guard_end = end;
    const bool writable = access == "rw-p";
    if (!writable && access != "r-xp" && (access != "r--p" || size > kLargestTables)) continue;
    if (begin == guard_end && size >= stack_size && stack_size > kStackInUse)
      begin += stack_size - kStackInUse;
    // This changes no contents. It fails for the kernel's own mappings, which are always there.
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    madvise(reinterpret_cast<void*>(begin), end - begin,
            writable ? MADV_POPULATE_WRITE : MADV_POPULATE_READ);
  }
}

}  // namespace tenure::ublk
