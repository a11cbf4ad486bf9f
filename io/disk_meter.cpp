#include "io/disk_meter.h"

#include <algorithm>

namespace tenure {

std::optional<Bytes> RecentReads::follow(Extent read, Bytes reach) {
  size_t place = 0;
  std::optional<Bytes> gap;
  for (; place < kStreams; ++place) {
    const Extent& earlier = reads_[place];
    if (read.offset - earlier.offset < earlier.length + reach && read.offset >= earlier.offset &&
        earlier.length > 0_B) {
      gap = std::max(read.offset, earlier.end()) - earlier.end();
      break;
    }
  }
  std::copy_backward(reads_.begin(), reads_.begin() + std::min(place, kStreams - 1),
                     reads_.begin() + std::min(place + 1, kStreams));
  reads_.front() = read;
  return gap;
}

}  // namespace tenure
