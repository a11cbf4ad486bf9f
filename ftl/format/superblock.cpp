#include "ftl/format/superblock.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <optional>
#include <utility>

#include "base/large_array.h"
#include "base/text.h"
#include "ftl/format/log_format.h"
#include "ftl/format/page.h"
#include "ftl/format/stand_in_zones.h"
#include "ftl/format/superblock_search.h"
#include "ftl/format/wire.h"
#include "ftl/format/zone_scan.h"

namespace tenure {
namespace {

constexpr uint64_t kSuperblockMagic = 0x4253'4552'554e'4554;  // "TENURESB"
constexpr size_t kSuperblockCopies = 2;
constexpr uint64_t kMirrorFeature = 1;
constexpr uint64_t kKnownFeatures = kMirrorFeature;

void encode_superblock(Page page, const Superblock& superblock) {
  const Layout& layout = superblock.layout;
  std::ranges::fill(page, std::byte{0});
  FieldWriter out(page);
  out.put(kSuperblockMagic);
  out.put(kFormatVersion);
  out.put(static_cast<uint32_t>(kBlockSize));
  out.put(raw(superblock.id));
  out.put(layout.container_size.count);
  out.put(layout.container_stride.count);
  out.put(layout.log_containers);
  out.put(layout.data_containers);
  out.put(superblock.table.mirrored ? kMirrorFeature : 0);
  out.put(static_cast<uint32_t>(superblock.table.stripe.count));
  out.put(superblock.shard);
  out.put(static_cast<uint16_t>(superblock.table.rows.size()));
  for (const ShardTable::Row& row : superblock.table.rows) {
    out.put(row.member);
    out.put(row.weight);
  }
  protect_page(page);
}

bool has_magic(Page page) { return FieldReader(page).get<uint64_t>() == kSuperblockMagic; }

uint32_t version_of(Page page) {
  return FieldReader(page.subspan(sizeof kSuperblockMagic)).get<uint32_t>();
}

Status check_against_device(const Layout& layout, const DeviceInfo& device) {
  if (layout.device_size() > device.size) {
    return {EINVAL, fmt::format("the cache on {} needs {}, but the device has shrunk to {}: "
                                "restore its size; formatting it again would lose its dirty data",
                                device.name, format_bytes(layout.device_size()),
                                format_bytes(device.size))};
  }
  if (device.zones && (device.zones->size != layout.container_stride ||
                       device.zones->capacity != layout.container_size)) {
    return {
        EINVAL,
        fmt::format(
            "the cache on {} was made for other zones: format it again, which loses any dirty data",
            device.name)};
  }
  return {};
}

Result<Superblock> decode_superblock(Page page, const DeviceInfo& device) {
  FieldReader in(page.subspan(sizeof kSuperblockMagic));
  const auto version = in.get<uint32_t>();
  if (version == 0 || version > kFormatVersion) {
    return Status(ENOTSUP, fmt::format("the cache on {} has format version {}, and this release "
                                       "reads up to version {}: use a newer Tenure",
                                       device.name, version, kFormatVersion));
  }
  const auto block_size = in.get<uint32_t>();
  Superblock superblock{.id = CacheId{in.get<uint64_t>()}};
  superblock.layout.container_size = Bytes{in.get<uint64_t>()};
  superblock.layout.container_stride = Bytes{in.get<uint64_t>()};
  superblock.layout.log_containers = in.get<uint32_t>();
  superblock.layout.data_containers = in.get<uint32_t>();
  if (version >= 2) {
    const auto features = in.get<uint64_t>();
    if ((features & ~kKnownFeatures) != 0) {
      return Status(
          ENOTSUP,
          fmt::format(
              "the cache on {} uses features that this release lacks ({:#x}): use a newer Tenure",
              device.name, features & ~kKnownFeatures));
    }
    superblock.table.mirrored = (features & kMirrorFeature) != 0;
    superblock.table.stripe = {in.get<uint32_t>()};
    superblock.shard = in.get<uint16_t>();
    superblock.table.rows.resize(in.get<uint16_t>());
    for (ShardTable::Row& row : superblock.table.rows)
      row = {in.get<uint8_t>(), in.get<uint16_t>()};
  }
  if (block_size != kBlockSize || !superblock.table.plausible() ||
      superblock.shard >= superblock.table.rows.size() || !superblock.layout.plausible()) {
    return Status(EBADMSG, fmt::format("the superblock of {} describes an impossible layout: "
                                       "format it again, which loses any dirty data",
                                       device.name));
  }
  if (Status status = check_against_device(superblock.layout, device); !status.ok()) return status;
  return superblock;
}

bool is_superblock_of(CacheId id, Page page) {
  if (repair_page(page) == PageState::kInvalid || !has_magic(page)) return false;
  constexpr size_t kIdOffset = 16;
  return CacheId{FieldReader(page.subspan(kIdOffset)).get<uint64_t>()} == id;
}

Task<Status> erase_cache(Device& flash, Layout layout) {
  TENURE_CO_TRY(erase_superblock(flash));
  if (!flash.info().zones) {
    co_return co_await flash.discard(
        {Offset{} + layout.container_stride, layout.device_size() - layout.container_stride});
  }
  for (Bytes at = layout.container_stride; at < layout.device_size();
       at += layout.container_stride) {
    const Status reset = co_await flash.reset_zone(Offset{} + at);
    if (!reset.ok() && reset.code() != kWornZone) co_return reset;
  }
  co_return Status();
}

Task<std::optional<ContainerId>> next_of_empty_cache(uint32_t& left) {
  if (left == 0) co_return std::nullopt;
  co_return ContainerId{--left};
}

Task<Status> write_first_log_page(Device& flash, const Superblock& superblock, bool stands_alone) {
  const std::vector<std::byte> fields = superblock_fields(superblock);
  PayloadBuilder records;
  if (stands_alone) records.add(SuperblockRecord{fields});
  AlignedBuffer buffer(kBlockSize);
  const PageHeader header{.cache = superblock.id, .group_size = 1, .stopped = true};
  encode_log_page(page_at(buffer.span(), 0), header, records.payload());
  const Offset offset = superblock.layout.page_offset(0);
  const Status status = co_await flash.write(offset, buffer.span());
  if (status.code() != kWornZone || stands_alone) co_return status;
  StandInZones zones(flash, superblock.id, superblock.layout);
  uint32_t left = superblock.layout.data_containers;
  zones.donor = [&left] { return next_of_empty_cache(left); };
  co_return co_await zones.write(offset, buffer.span());
}

Task<Result<Superblock>> read_superblock_copies(Device& flash) {
  const DeviceInfo& device = flash.info();
  Status problem(ENODATA, fmt::format("{} holds no Tenure cache: check the path; `tenure format` "
                                      "makes it one, and erases what it holds",
                                      device.name));
  Bytes readable = device.size;
  if (device.zones) {
    Result<Bytes> fill = co_await flash.zone_fill(Offset{});
    if (!fill.ok()) co_return fill.status();
    readable = *fill;
  }
  if (readable < blocks_to_bytes(kSuperblockCopies)) co_return problem;

  AlignedBuffer buffer(kSuperblockCopies * kBlockSize);
  std::optional<Page> good;
  uint32_t damaged = 0;
  uint32_t lowest_version = kFormatVersion;
  for (size_t copy = 0; copy < kSuperblockCopies; ++copy) {
    const Page page = page_at(buffer.span(), copy);
    const Status read = co_await flash.read(Offset{} + blocks_to_bytes(copy), page);
    const PageState state = read.ok() ? repair_page(page) : PageState::kInvalid;
    if (state != PageState::kIntact || !has_magic(page)) ++damaged;
    if (!read.ok()) {
      problem = read;
    } else if (has_magic(page) && state == PageState::kInvalid) {
      problem = Status(EBADMSG,
                       fmt::format("both superblocks of {} are damaged: detach its disks "
                                   "by force, which loses their dirty data, then format it again",
                                   device.name));
    } else if (has_magic(page)) {
      good = page;
      lowest_version = std::min(lowest_version, version_of(page));
    }
  }
  if (!good) co_return problem;
  Result<Superblock> superblock = decode_superblock(*good, device);
  if (superblock.ok()) {
    superblock->damaged_copies = damaged;
    superblock->version = lowest_version;
  }
  co_return superblock;
}

}  // namespace

std::vector<std::byte> superblock_fields(const Superblock& superblock) {
  constexpr size_t kFixedFields = 64;
  constexpr size_t kRowSize = 3;
  std::vector<std::byte> page(kBlockSize);
  encode_superblock(page_at(page, 0), superblock);
  page.resize(kFixedFields + kRowSize * superblock.table.rows.size());
  return page;
}

Result<Superblock> superblock_from_fields(std::span<const std::byte> fields,
                                          const DeviceInfo& device) {
  std::vector<std::byte> page(fields.begin(), fields.end());
  page.resize(kBlockSize);
  return decode_superblock(page_at(page, 0), device);
}

Task<Status> refuse_remains_of(CacheId id, Device& flash) {
  const DeviceInfo& device = flash.info();
  if (!device.zones) co_return Status();
  for (Offset zone; zone.value < device.size.count; zone += device.zones->size) {
    const Status health = co_await flash.check_zone(zone);
    if (health.ok()) continue;
    if (health.code() != kWornZone) co_return health;
    Result<Bytes> fill = co_await flash.zone_fill(zone);
    if (!fill.ok() && fill.status().code() != kWornZone) co_return fill.status();
    ZoneScan scan(flash, zone, fill.ok() ? *fill : 0_B);
    while (!scan.is_in_data()) {
      if (!co_await scan.next()) break;
      const std::optional<LogPage>& page = scan.log_page();
      if (page ? page->header.cache != id : !is_superblock_of(id, scan.bytes())) continue;
      co_return Status(
          EINVAL, fmt::format("{} was in this cache before, and keeps records of that in a "
                              "read-only zone: give another SSD, or use this one in a new cache",
                              device.name));
    }
  }
  co_return Status();
}

Task<Status> erase_superblock(Device& flash) {
  const AlignedBuffer zeroes(kSuperblockCopies * kBlockSize);
  Task<Status> erase =
      flash.info().zones ? flash.reset_zone(Offset{}) : flash.write(Offset{}, zeroes.span());
  const Status erased = co_await erase;
  if (!erased.ok() && erased.code() != kWornZone) co_return erased;
  co_return co_await flash.flush();
}

Task<Status> format_cache(Device& flash, Layout layout, CacheId id) {
  return format_cache(flash, {.id = id, .layout = layout});
}

Task<Status> format_cache(Device& flash, Superblock superblock) {
  TENURE_CO_TRY(erase_cache(flash, superblock.layout));
  Status first_zone;
  if (flash.info().zones) first_zone = co_await flash.check_zone(Offset{});
  const bool is_worn = first_zone.code() == kWornZone;
  TENURE_CO_TRY(write_first_log_page(flash, superblock, is_worn));
  TENURE_CO_TRY(flash.flush());
  if (is_worn) co_return Status();

  AlignedBuffer buffer(kSuperblockCopies * kBlockSize);
  for (size_t copy = 0; copy < kSuperblockCopies; ++copy) {
    encode_superblock(page_at(buffer.span(), copy), superblock);
  }
  TENURE_CO_TRY(flash.write(Offset{}, buffer.span()));
  if (flash.info().zones) TENURE_CO_TRY(flash.finish_zone(Offset{}));
  co_return co_await flash.flush();
}

Task<Status> renew_superblock(Device& flash, Superblock superblock) {
  if (flash.info().zones ||
      (superblock.version == kFormatVersion && superblock.damaged_copies == 0))
    co_return Status();
  AlignedBuffer buffer(kBlockSize);
  const Page page = page_at(buffer.span(), 0);
  const Status read = co_await flash.read(Offset{}, page);
  const bool first_is_usable =
      read.ok() && repair_page(page) != PageState::kInvalid && has_magic(page);
  encode_superblock(page, superblock);
  for (size_t turn = 0; turn < kSuperblockCopies; ++turn) {
    const size_t copy = first_is_usable ? 1 - turn : turn;
    TENURE_CO_TRY(flash.write(Offset{} + blocks_to_bytes(copy), page));
    TENURE_CO_TRY(flash.flush());
  }
  co_return Status();
}

Task<Result<Superblock>> read_superblock(Device& flash) {
  Result<Superblock> first = co_await read_superblock_copies(flash);
  if (!flash.info().zones) co_return first;
  const Status health = co_await flash.check_zone(Offset{});
  if (health.code() != kWornZone) co_return first;
  co_return co_await search_for_superblock(flash, std::move(first));
}

}  // namespace tenure
