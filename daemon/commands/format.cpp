#include <fmt/format.h>

#include <cerrno>
#include <filesystem>
#include <random>

#include "base/text.h"
#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/host/state_directory.h"
#include "daemon/memory.h"
#include "ftl/format/superblock.h"
#include "io/open_device.h"
#include "io/signatures.h"

namespace tenure {
namespace {

CacheId random_cache_id() {
  std::random_device source;
  return CacheId{std::uniform_int_distribution<uint64_t>(1)(source)};
}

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
void refuse_backing_disk(EventLoop& loop, const DeviceInfo& device, const Arguments& arguments) {
  StateDirectory state(loop, arguments.find("--state-dir").value_or(""), StateDirectory::Use::kOnlyRead);
  // A partition's identity is its disk's, then '@' and its start.
  for (const std::string& identity :
       {device.identity, device.identity.substr(0, device.identity.rfind('@'))}) {
    Result<std::optional<LedgerEntry>> loaded = loop.run(state.load(identity));
    if (loaded.status().code() == EUCLEAN && !arguments.has("--force")) {
      throw Failure(device.name + " is on record as a backing disk; check that it is the right "
                                  "device, then add --force to erase it");
    }
    const std::optional<LedgerEntry> entry = loaded.ok() ? *loaded : std::nullopt;
    if (!entry || (arguments.has("--force") && !entry->may_be_dirty)) continue;
    throw Failure(fmt::format(
        "{} {} a backing disk of cache {}, and formatting would destroy its data; check that it is "
        "the right device, then {}add --force to erase it",
        device.name, entry->is_released() ? "was" : "is", to_string(entry->cache),
        entry->may_be_dirty ? "detach it and " : ""));
  }
}

int run_format(const Arguments& arguments) {
  const std::string& path = arguments.text("--cache");
  const std::optional<Bytes> size = arguments.parsed("--size", parse_size);
  const std::optional<Bytes> container_size = arguments.parsed("--container-size", parse_size);
  const bool force = arguments.has("--force");
  if (is_nbd_uri(path)) throw UsageError("--cache must be a local device or file");

  // Every refusal comes before the first change, to the size of a file too.
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  const bool grows = needs_space(path, size);
  std::unique_ptr<Device> flash;
  if (!grows || (std::filesystem::exists(path) && !std::filesystem::is_empty(path)))
    flash = open_device(*loop, path);
  if (flash != nullptr && !force) refuse_contents(*loop, *flash, path);
  // A device that was a disk once, and has been made a cache since, is a disk no more.
  if (flash != nullptr && !loop->run(read_superblock(*flash)).ok()) {
    refuse_backing_disk(*loop, flash->info(), arguments);
  }
  const DeviceInfo device = grows ? DeviceInfo{.name = path, .size = *size} : flash->info();
  const Layout layout = Layout::fit(device, size, container_size).or_throw();
  const Bytes memory = daemon_memory_needed(layout, Settings());
  if (!force)
    require_memory(memory,
                   "give a smaller --size, or add --force if it will be served with more memory");

  if (grows) {
    flash.reset();
    create_file(path, *size);
    flash = open_device(*loop, path);
  }
  if (force) wipe_signatures(path);
  const CacheId id = random_cache_id();
  loop->run(format_cache(*flash, layout, id)).or_throw();
  fmt::print("Formatted {} as cache {}: {} for data in {} containers of {}, and {} for metadata.\n",
             path, to_string(id), format_bytes(layout.data_size()), layout.data_containers,
             format_bytes(layout.container_size),
             format_bytes(layout.container_size * (uint64_t{1} + layout.log_containers)));
  fmt::print(
      "Serving it needs up to {} of memory with the default policy, plus any --dram or --ublk.\n",
      format_bytes(memory));
  return kExitSuccess;
}

}  // namespace

Command format_command() {
  return {"format",
          "Prepare an SSD, a partition or a file as an empty cache",
          {{"--cache", "PATH", "The device or file", true},
           {"--size", "SIZE", "How much of it to use (default: all); creates or grows a file"},
           {"--container-size", "SIZE",
            "The unit of appending and reclaiming (default: 2MiB, or the zone)"},
           {"--state-dir", "DIR", "The daemons' state directory, which knows the backing disks"},
           {"--force", "", "Erase a filesystem, a partition table, a backing disk or another cache"}},
          "Examples:\n"
          "  tenure format --cache /dev/nvme0n1\n"
          "  tenure format --cache cache.img --size 10GiB",
          run_format};
}

}  // namespace tenure
