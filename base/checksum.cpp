#include "base/checksum.h"

#include <isa-l/crc.h>

namespace tenure {

uint32_t crc32c(std::span<const std::byte> data, uint32_t so_far) {
  // ISA-L only reads the buffer, but does not declare it const.
  auto* bytes = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(data.data()));
  return ~crc32_iscsi(bytes, static_cast<int>(data.size()), ~so_far);
}

}  // namespace tenure
