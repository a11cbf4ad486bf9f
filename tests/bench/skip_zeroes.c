// Preloaded into a daemon that fills a large cache with zeroes, so that its file stays sparse. That
// is right only for a new cache, in which no block is written twice.

#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t pwrite(int fd, const void* data, size_t size, off_t offset) {
  const char* bytes = data;
  if (size > 0 && bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0) return (ssize_t)size;
  return syscall(SYS_pwrite64, fd, data, size, offset);
}
