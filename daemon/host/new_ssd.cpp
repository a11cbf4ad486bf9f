#include "daemon/host/new_ssd.h"

#include <fmt/format.h>

#include <cerrno>
#include <filesystem>
#include <random>

#include "daemon/host/known_disks.h"
#include "daemon/host/state_directory.h"
#include "ftl/format/superblock.h"
#include "io/open_device.h"
#include "io/signatures.h"

namespace tenure {
namespace {

/// A mistyped device name must not become a file in /dev, which is memory.
bool lies_among_devices(const std::string& path) {
  const std::string full = std::filesystem::weakly_canonical(std::filesystem::absolute(path));
  return full.starts_with("/dev/") && !full.starts_with("/dev/shm/");
}

/// Whether `path` is a file that must be created or grown to `size`.
bool needs_space(const std::string& path, std::optional<Bytes> size) {
  std::error_code error;
  const std::filesystem::file_status file = std::filesystem::status(path, error);
  if (file.type() == std::filesystem::file_type::not_found) {
    if (lies_among_devices(path))
      throw Failure(fmt::format("there is no device {}; lsblk lists them", path));
    if (!size)
      throw Failure(fmt::format("{} does not exist; give --size to create it as a file", path));
    return true;
  }
  return std::filesystem::is_regular_file(file) && size &&
         std::filesystem::file_size(path) < size->count;
}

void refuse_contents(EventLoop& loop, Device& flash, const std::string& path) {
  Result<Superblock> cache = loop.run(read_superblock(flash));
  if (cache.ok()) {
    throw Failure(fmt::format(
        "{} already holds a Tenure cache (id {}). 'tenure check' shows whether it has dirty data, "
        "which formatting would destroy; add --force to format it all the same",
        path, to_string(cache->id)));
  }
  const std::vector<std::string> found = find_signatures(path);
  if (!found.empty()) {
    throw Failure(
        fmt::format("{} holds {}; check that it is the right device, then add --force to erase it",
                    path, fmt::join(found, " and ")));
  }
  if (cache.status().code() != ENODATA) {
    throw Failure(cache.status().message() + "; add --force to format it all the same");
  }
}

/// A disk need not have a signature, but the state directory knows it.
void refuse_backing_disk(EventLoop& loop, const DeviceInfo& device, const SsdOrders& orders) {
  StateDirectory state(loop, orders.state_dir, StateDirectory::Use::kOnlyRead);
  for (const std::string& identity : possible_identities(state.path(), device)) {
    Result<std::optional<LedgerEntry>> loaded = loop.run(state.load(identity));
    if (loaded.status().code() == EUCLEAN && !orders.force) {
      throw Failure(device.name +
                    " is on record as a backing disk; check that it is the right "
                    "device, then add --force to erase it");
    }
    const std::optional<LedgerEntry> entry = loaded.ok() ? *loaded : std::nullopt;
    if (!entry || entry->is_parted() || (orders.force && !entry->may_be_dirty)) continue;
    throw Failure(fmt::format(
        "{} is a backing disk of cache {}, and formatting would destroy its data; check that it is "
        "the right device, then {}add --force to erase it",
        device.name, to_string(entry->cache), entry->may_be_dirty ? "detach it and " : ""));
  }
}

}  // namespace

CacheId random_cache_id() {
  std::random_device source;
  return CacheId{std::uniform_int_distribution<uint64_t>(1)(source)};
}

Candidate examine_candidate(EventLoop& loop, const std::string& path, const SsdOrders& orders) {
  if (is_remote(path)) throw UsageError("--cache must be a local device or file");
  Candidate ssd{.path = path, .grows = needs_space(path, orders.size)};
  if (ssd.grows) ssd.info = {.name = path, .size = *orders.size};
  if (ssd.grows && (!std::filesystem::exists(path) || std::filesystem::is_empty(path))) return ssd;
  ssd.device = open_device(loop, path);
  if (!ssd.grows) ssd.info = ssd.device->info();
  if (!orders.force) refuse_contents(loop, *ssd.device, path);
  // A device that was a disk once, and has been made a cache since, is a disk no more.
  if (!loop.run(read_superblock(*ssd.device)).ok())
    refuse_backing_disk(loop, ssd.device->info(), orders);
  return ssd;
}

}  // namespace tenure
