#include "io/disk_survey.h"

#include <blkid/blkid.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <cstring>
#include <iterator>
#include <memory>
#include <string>
#include <string_view>

#include "base/checksum.h"
#include "base/large_array.h"
#include "io/file_descriptor.h"
#include "io/lvm_metadata.h"

namespace tenure {
namespace {

constexpr Bytes kProbedHead = 132_KiB;
constexpr Bytes kProbedTail = 128_KiB;
constexpr Bytes kLargestLvmText = 1_MiB;
constexpr size_t kMostAreas = 48;
constexpr int kDeepestArea = 4;

/// Those that are known to rewrite their superblock at each writable mount or assembly.
constexpr std::array<std::string_view, 6> kTenantTypes = {"ext2", "ext3",  "ext4",
                                                          "xfs",  "btrfs", "linux_raid_member"};

template <typename Number>
Number number_at(std::string_view bytes, size_t offset) {
  Number value = 0;
  if (offset <= bytes.size() && sizeof value <= bytes.size() - offset) {
    std::memcpy(&value, &bytes[offset], sizeof value);
  }
  return value;
}

struct Probed {
  std::string type;
  std::string uuid;
  Bytes magic_at;
  std::vector<Extent> partitions;
};

/// libblkid needs a file, and a network disk has none. So it is given a sparse one in memory, with
/// copies of the places where it looks.
class ProbeFile {
 public:
  explicit ProbeFile(Bytes size) : file_(memfd_create("tenure-survey", MFD_CLOEXEC)) {
    if (ftruncate(file_.get(), static_cast<off_t>(size.count)) != 0) file_.reset();
  }

  void put(Bytes at, std::string_view bytes) {
    if (pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(at.count)) < 0) {
      file_.reset();
    }
  }

  [[nodiscard]] Probed probe(Bytes sector_size) const {
    const std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> probe(blkid_new_probe(),
                                                                                 blkid_free_probe);
    if (!probe || !file_ || blkid_probe_set_device(probe.get(), file_.get(), 0, 0) != 0) return {};
    blkid_probe_set_sectorsize(probe.get(), static_cast<unsigned>(sector_size.count));
    blkid_probe_set_superblocks_flags(probe.get(),
                                      BLKID_SUBLKS_TYPE | BLKID_SUBLKS_UUID | BLKID_SUBLKS_MAGIC);
    const auto value = [&probe](const char* name) -> std::string {
      const char* text = nullptr;
      return blkid_probe_lookup_value(probe.get(), name, &text, nullptr) == 0 ? text : "";
    };
    Probed found;
    if (blkid_do_safeprobe(probe.get()) == 0) {
      found = {value("TYPE"), value("UUID"),
               Bytes{std::strtoull(value("SBMAGIC_OFFSET").c_str(), nullptr, 10)}};
      return found;
    }
    blkid_partlist list = blkid_probe_get_partitions(probe.get());
    if (list == nullptr || blkid_partlist_get_table(list) == nullptr) return found;
    if (const char* id = blkid_parttable_get_id(blkid_partlist_get_table(list))) found.uuid = id;
    for (int i = 0; i < blkid_partlist_numof_partitions(list); ++i) {
      blkid_partition partition = blkid_partlist_get_partition(list, i);
      if (blkid_partition_is_extended(partition) != 0) continue;
      found.partitions.push_back(
          {Offset{static_cast<uint64_t>(blkid_partition_get_start(partition)) * kSectorSize},
           Bytes{static_cast<uint64_t>(blkid_partition_get_size(partition)) * kSectorSize}});
    }
    return found;
  }

 private:
  FileDescriptor file_;
};

/// Where `part` of an area lies on the disk.
std::vector<Extent> locate_within(const std::vector<Extent>& area, Extent part) {
  std::vector<Extent> found;
  Offset at;
  for (const Extent piece : area) {
    const Offset from = std::max(at, part.offset);
    const Offset to = std::min(at + piece.length, part.end());
    if (from < to) found.push_back({piece.offset + (from - at), to - from});
    at += piece.length;
  }
  return found;
}

class Surveyor {
 public:
  /// The disk, a partition or a logical volume: extents of the disk, end to end.
  using Area = std::vector<Extent>;

  explicit Surveyor(Device& disk) : disk_(disk) {}

  Task<> visit(Area area, int depth) {
    Bytes size;
    for (const Extent piece : area) size += piece.length;
    if (size.count < kBlockSize || depth > kDeepestArea || ++areas_ > kMostAreas) co_return;
    ProbeFile file(size);
    const std::string head = co_await read(area, {Offset{}, kProbedHead});
    const Bytes tail_at = size - std::min(size, kProbedTail);
    const std::string tail = co_await read(area, {Offset{} + tail_at, kProbedTail});
    file.put(0_B, head);
    file.put(tail_at, tail);
    co_await copy_extended_tables(area, head, file);
    const Probed found = file.probe(disk_.info().sector_size);
    if (depth == 0 && !found.uuid.empty())
      survey.uuid = crc32c(std::as_bytes(std::span(found.uuid)));

    if (std::ranges::count(kTenantTypes, found.type) > 0) {
      for (const Extent magic : locate_within(area, {Offset{} + found.magic_at, 1_B})) {
        survey.tenants.push_back({magic.offset.value / kBlockSize, area});
      }
      co_return;
    }
    watch_layout(area, 0_B);
    if (found.type == "LVM2_member") co_return co_await visit_lvm(area, head, found.uuid, depth);
    // Btrfs would put its superblock here, and the others theirs in the first block.
    if (found.partitions.empty()) watch_layout(area, 64_KiB);
    if (!found.partitions.empty()) watch_layout(area, disk_.info().sector_size);
    for (const Extent part : found.partitions) co_await visit(locate_within(area, part), depth + 1);
  }

  DiskSurvey survey;

 private:
  void watch_layout(const Area& area, Bytes at) {
    for (const Extent place : locate_within(area, {Offset{} + at, 1_B})) {
      survey.layout_blocks.push_back(place.offset.value / kBlockSize);
    }
  }

  /// Shorter than `part` where the area ends or cannot be read.
  Task<std::string> read(const Area& area, Extent part) {
    const Bytes sector = disk_.info().sector_size;
    const std::vector<Extent> pieces = locate_within(area, part);
    std::string bytes;
    for (const Extent piece : pieces) {
      const Bytes lead{piece.offset.value % sector.count};
      const Bytes length = sector * ((lead + piece.length + sector - 1_B) / sector);
      AlignedBuffer buffer(length.count);
      const Status status =
          co_await disk_.read(Offset{piece.offset.value - lead.count}, buffer.span());
      if (!status.ok()) break;
      bytes.append(reinterpret_cast<const char*>(&buffer.span()[lead.count]), piece.length.count);
    }
    co_return bytes;
  }

  /// The logical partitions of a DOS table are described by a chain of sectors all over the disk.
  Task<> copy_extended_tables(const Area& area, std::string table, ProbeFile& file) {
    const auto link_in = [](std::string_view sector) -> uint64_t {
      for (size_t entry = 446; entry < 510 && number_at<uint16_t>(sector, 510) == 0xaa55;
           entry += 16) {
        const auto type = number_at<uint8_t>(sector, entry + 4);
        if (type == 0x05 || type == 0x0f || type == 0x85) {
          return number_at<uint32_t>(sector, entry + 8);
        }
      }
      return 0;
    };
    const Bytes sector = disk_.info().sector_size;
    const uint64_t first = link_in(table);
    for (uint64_t at = first, links = 0; at != 0 && links < kMostAreas; ++links) {
      table = co_await read(area, {Offset{} + sector * at, sector});
      file.put(sector * at, table);
      at = link_in(table) != 0 ? first + link_in(table) : 0;
    }
  }

  // The label points to a header with two lists of areas, for data and for metadata, each ended by
  // zeroes. A metadata area is a header sector, which locates the current text, and then a ring.
  Task<> visit_lvm(const Area& area, std::string head, std::string uuid, int depth) {
    const size_t label = head.find("LABELONE");
    size_t at = label + number_at<uint32_t>(head, label + 20) + 40;
    while (number_at<uint64_t>(head, at) != 0) at += 16;
    const Offset ring{number_at<uint64_t>(head, at + 16)};
    const Bytes ring_size{number_at<uint64_t>(head, at + 24)};
    if (ring == Offset{}) co_return;
    watch_layout(area, ring - Offset{});
    const std::string header = co_await read(area, {ring, 512_B});
    const Bytes text_at{number_at<uint64_t>(header, 40)};
    const Bytes text_size{number_at<uint64_t>(header, 48)};
    if (text_at >= ring_size || text_size > kLargestLvmText) co_return;
    const Bytes before_wrap = std::min(text_size, ring_size - text_at);
    std::string text = co_await read(area, {ring + text_at, before_wrap});
    text += co_await read(area, {ring + 512_B, text_size - before_wrap});

    const std::vector<LogicalVolume> volumes = logical_volumes_on(text, uuid);
    for (const LogicalVolume& volume : volumes) {
      Area inner;
      for (const Extent extent : volume.extents) {
        std::ranges::copy(locate_within(area, extent), std::back_inserter(inner));
      }
      co_await visit(inner, depth + 1);
    }
  }

  Device& disk_;
  size_t areas_ = 0;
};

}  // namespace

Task<DiskSurvey> survey_disk(Device& disk) {
  Surveyor surveyor(disk);
  const Surveyor::Area whole(1, Extent{Offset{}, disk.info().size});
  co_await surveyor.visit(whole, 0);
  co_return std::move(surveyor.survey);
}

}  // namespace tenure
