// Reads a cache whose superblocks and log the input has changed. Most changes get a correct
// checksum, so that they reach the parsers.

#include <algorithm>
#include <vector>

#include "base/copy_bytes.h"
#include "ftl/format/log_reader.h"
#include "ftl/format/superblock.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"

namespace tenure {
namespace {

constexpr CacheId kFuzzedCache{7};

void write_sample_page(Page page, uint64_t number) {
  const VolumeId volume{1};
  const Slot slot{static_cast<uint32_t>(number % 30)};
  PayloadBuilder records;
  records.add(VolumeRecord{.id = volume, .name = "disk", .identity = "serial", .size = 1_GiB});
  records.add(ContainerRecord{ContainerId{1}, 2, number});
  records.add(PutRecord{slot, BlockKey(volume, number), true, 1});
  records.add(PutRecord{slot + 1, BlockKey(volume, 500), false, 2});
  records.add(CleanRecord{slot});
  records.add(DropRecord{slot + 1});
  records.add(IntentRecord{volume, 3, true});
  const uint64_t group_begin = (number - 1) / 2 * 2 + 1;
  const PageHeader header{.cache = kFuzzedCache,
                          .number = number,
                          .epoch = 1,
                          .previous_end = group_begin,
                          .group_index = static_cast<uint8_t>(number - group_begin),
                          .group_size = 2};
  encode_log_page(page, header, records.payload());
}

void check_image(const LogImage& image, const Layout& layout) {
  TENURE_CHECK(image.last.checkpoint.tail <= image.end && image.end <= image.next_page);
  TENURE_CHECK(image.end - image.last.checkpoint.tail <= layout.log_pages());
  TENURE_CHECK(image.last.checkpoint.cursor <= layout.slots());
  for (Slot slot{}; raw(slot) < layout.slots(); slot = slot + 1) {
    if (!image.index[slot].used()) continue;
    const BlockKey key = image.index[slot].key();
    TENURE_CHECK(image.index.find(key) == slot && image.index[slot].current());
    TENURE_CHECK(key.offset().value < image.volumes[raw(key.volume())].value().record.size.count);
    static_cast<void>(image.in_doubt(key));
  }
}

struct FuzzedFlash {
  FuzzedFlash() {
    loop.run(format_cache(device, layout, kFuzzedCache)).or_throw();
    for (uint64_t number = 1; number <= 10; ++number) {
      write_sample_page(page_at(device.contents().subspan(layout.page_offset(number).value), 0),
                        number);
    }
    pristine.assign(device.contents().begin(), device.contents().end());
  }

  /// A change is: page (1 byte), flags (1), offset (2), length (1), and that many bytes.
  void run(FieldReader input) {
    std::vector<uint64_t> changed;
    while (!input.empty()) {
      const auto which = input.get<uint8_t>();
      const auto flags = input.get<uint8_t>();
      const size_t offset = input.get<uint16_t>() % kBlockSize;
      const std::span<const std::byte> bytes = input.get_bytes(input.get<uint8_t>());
      const uint64_t at = which < 2 ? which * kBlockSize : layout.page_offset(which - 2U).value;
      const Page page = page_at(device.contents().subspan(at), 0);
      if ((flags & 2U) != 0) write_sample_page(page, which + (flags >> 2U) * layout.log_pages());
      copy_bytes(bytes.first(std::min(bytes.size(), kBlockSize - offset)), page.subspan(offset));
      if ((flags & 1U) == 0) protect_page(page);
      changed.push_back(at);
    }
    Result<Superblock> superblock = loop.run(read_superblock(device));
    if (superblock.ok())
      check_image(*loop.run(read_log(loop, device, *superblock)).or_throw(), superblock->layout);
    for (const uint64_t at : changed) {
      copy_bytes(std::span(pristine).subspan(at, kBlockSize), device.contents().subspan(at));
    }
  }

  SimLoop loop;
  Layout layout = Layout::for_data(128_KiB, 32_KiB).or_throw();
  SimDevice device{loop, {.name = "flash", .size = layout.device_size()}};
  std::vector<std::byte> pristine;
};

}  // namespace
}  // namespace tenure

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static tenure::FuzzedFlash flash;
  flash.run(tenure::FieldReader(std::as_bytes(std::span(data, size))));
  return 0;
}
