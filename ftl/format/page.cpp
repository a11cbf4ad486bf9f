#include "ftl/format/page.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "base/checksum.h"
#include "base/sector_mask.h"
#include "ftl/format/wire.h"

namespace tenure {
namespace {

using SectorWords = std::array<uint64_t, kSectorSize / sizeof(uint64_t)>;

void xor_sector(SectorWords& sum, Page page, size_t sector) {
  SectorWords words;
  std::memcpy(words.data(), &page[sector * kSectorSize], kSectorSize);
  for (size_t i = 0; i < sum.size(); ++i) sum[i] ^= words[i];
}

SectorWords parity_of(Page page, size_t sectors) {
  SectorWords sum{};
  for (size_t sector = 0; sector < sectors; ++sector) xor_sector(sum, page, sector);
  return sum;
}

void apply_syndrome(Page page, size_t sector, SectorWords syndrome) {
  xor_sector(syndrome, page, sector);
  std::memcpy(&page[sector * kSectorSize], syndrome.data(), kSectorSize);
}

bool body_is_intact(Page page) {
  return FieldReader(page.subspan(kPageBodySize)).get<uint32_t>() ==
         crc32c(page.first(kPageBodySize));
}

}  // namespace

std::string to_string(CacheId id) { return fmt::format("{:016x}", raw(id)); }

void protect_page(Page page) {
  FieldWriter(page.subspan(kPageBodySize)).put(crc32c(page.first(kPageBodySize)));
  const SectorWords parity = parity_of(page, kSectorsPerBlock - 1);
  std::memcpy(&page[kBlockSize - kSectorSize], parity.data(), kSectorSize);
}

PageState repair_page(Page page) {
  const SectorWords syndrome = parity_of(page, kSectorsPerBlock);
  if (std::ranges::all_of(syndrome, [](uint64_t word) { return word == 0; })) {
    return body_is_intact(page) ? PageState::kIntact : PageState::kInvalid;
  }
  // The syndrome is the damage itself, and the checksum tells which sector it belongs to.
  for (size_t sector = kSectorsPerBlock; sector-- > 0;) {
    apply_syndrome(page, sector, syndrome);
    if (body_is_intact(page)) return PageState::kRepaired;
    apply_syndrome(page, sector, syndrome);
  }
  return PageState::kInvalid;
}

}  // namespace tenure
