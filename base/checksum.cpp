#include "base/checksum.h"

#include <isa-l/crc.h>

#include <bit>
#include <cstring>

#include "base/random.h"

namespace tenure {

uint32_t crc32c(std::span<const std::byte> data, uint32_t so_far) {
  // ISA-L only reads the buffer, but does not declare it const.
  auto* bytes = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(data.data()));
  return ~crc32_iscsi(bytes, static_cast<int>(data.size()), ~so_far);
}

uint32_t content_hash(std::span<const std::byte> data) {
  uint64_t hash = data.size();
  for (uint64_t word = 0; data.size() >= sizeof word; data = data.subspan(sizeof word)) {
    std::memcpy(&word, data.data(), sizeof word);
    hash = (std::rotl(hash, 27) ^ mix64(word)) * 5 + 1;
  }
  return static_cast<uint32_t>(mix64(hash));
}

uint64_t text_hash(std::string_view text, uint64_t seed) {
  for (const char letter : text) seed = mix64(seed + static_cast<unsigned char>(letter));
  return seed;
}

}  // namespace tenure
