#include <fmt/format.h>

#include <cerrno>
#include <filesystem>
#include <random>

#include "base/text.h"
#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/trace_flags.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/known_disks.h"
#include "daemon/host/state_directory.h"
#include "daemon/memory.h"
#include "ftl/format/superblock.h"
#include "io/loop_threads.h"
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
  StateDirectory state(loop, arguments.find("--state-dir").value_or(""),
                       StateDirectory::Use::kOnlyRead);
  for (const std::string& identity : possible_identities(state.path(), device)) {
    Result<std::optional<LedgerEntry>> loaded = loop.run(state.load(identity));
    if (loaded.status().code() == EUCLEAN && !arguments.has("--force")) {
      throw Failure(device.name +
                    " is on record as a backing disk; check that it is the right "
                    "device, then add --force to erase it");
    }
    const std::optional<LedgerEntry> entry = loaded.ok() ? *loaded : std::nullopt;
    if (!entry || entry->is_parted() || (arguments.has("--force") && !entry->may_be_dirty))
      continue;
    throw Failure(fmt::format(
        "{} is a backing disk of cache {}, and formatting would destroy its data; check that it is "
        "the right device, then {}add --force to erase it",
        device.name, to_string(entry->cache), entry->may_be_dirty ? "detach it and " : ""));
  }
}

/// An SSD that has been checked, and not yet changed.
struct Candidate {
  std::string path;
  std::unique_ptr<Device> device;  ///< Null for a file that has yet to be made.
  bool grows = false;
};

Candidate examine_candidate(EventLoop& loop, const std::string& path, std::optional<Bytes> size,
                            const Arguments& arguments) {
  if (is_nbd_uri(path)) throw UsageError("--cache must be a local device or file");
  Candidate ssd{.path = path, .grows = needs_space(path, size)};
  if (ssd.grows && (!std::filesystem::exists(path) || std::filesystem::is_empty(path))) return ssd;
  ssd.device = open_device(loop, path);
  if (!arguments.has("--force")) refuse_contents(loop, *ssd.device, path);
  // A device that was a disk once, and has been made a cache since, is a disk no more.
  if (!loop.run(read_superblock(*ssd.device)).ok())
    refuse_backing_disk(loop, ssd.device->info(), arguments);
  return ssd;
}

FormatRequest request_from(const Arguments& arguments) {
  return {.size = arguments.parsed("--size", parse_size),
          .container_size = arguments.parsed("--container-size", parse_size),
          .shards = arguments.parsed("--shards", parse_shards),
          .cores = usable_cores(),
          .mirror = arguments.has("--mirror"),
          .endurance = parse_list(arguments, "--endurance", parse_size)};
}

void describe_format(const std::vector<std::string>& paths, const CachePlan& plan, CacheId id) {
  Bytes metadata;
  for (size_t shard = 0; shard < plan.shards(); ++shard)
    metadata +=
        plan.layout_of(shard).container_size * (uint64_t{1} + plan.layout_of(shard).log_containers);
  fmt::print("Formatted {} as cache {}: {} for data in {} containers of {}, and {} for metadata.\n",
             fmt::join(paths, plan.table.mirrored && paths.size() == 2 ? " and its mirror " : ", "),
             to_string(id), format_bytes(plan.data_size()), plan.data_containers(),
             format_bytes(plan.layouts[0].container_size), format_bytes(metadata));
  if (plan.shards() > 1)
    fmt::print("It has {} shards, so up to {} threads can serve its hits.\n", plan.shards(),
               plan.shards());
}

int run_format(const Arguments& arguments) {
  const std::vector<std::string>& paths = arguments.all("--cache");
  const FormatRequest request = request_from(arguments);
  const bool force = arguments.has("--force");
  refuse_repeated_ssds(paths);

  // Every refusal comes before the first change, to the size of a file too.
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  std::vector<Candidate> ssds;
  std::vector<DeviceInfo> infos;
  for (const std::string& path : paths) {
    const Candidate& ssd =
        ssds.emplace_back(examine_candidate(*loop, path, request.size, arguments));
    infos.push_back(ssd.grows ? DeviceInfo{.name = path, .size = *request.size}
                              : ssd.device->info());
  }
  const CachePlan plan = CachePlan::fit(infos, request).or_throw();
  const Bytes memory = daemon_memory_needed(plan, Settings());
  if (!force)
    require_memory(memory,
                   "give a smaller --size, or add --force if it will be served with more memory");

  std::vector<Device*> devices;
  for (Candidate& ssd : ssds) {
    if (ssd.grows) {
      ssd.device.reset();
      create_file(ssd.path, *request.size);
      ssd.device = open_device(*loop, ssd.path);
    }
    devices.push_back(ssd.device.get());
  }
  for (const std::string& path : paths) {
    if (force) wipe_signatures(path);
  }
  const CacheId id = random_cache_id();
  loop->run(format_cache(*loop, devices, plan, id)).or_throw();
  describe_format(paths, plan, id);
  fmt::print(
      "Serving it needs up to {} of memory with the default policy, plus any --dram or --ublk.\n",
      format_bytes(memory));
  return kExitSuccess;
}

}  // namespace

Command format_command() {
  return {
      "format",
      "Prepare an SSD, a partition or a file as an empty cache",
      {{"--cache", "PATH", "The device or file; repeat it for a cache of several", true, true},
       {"--mirror", "",
        "Keep each block on two SSDs: the first two given, the next two, and so on"},
       {"--shards", "N",
        "Engines, for as many threads (default: one a core, of at least 32GiB each)"},
       {"--endurance", "SIZE",
        "The rated writes of each --cache in turn, such as 600TB (default: by size)", false, true},
       {"--size", "SIZE", "How much of each to use (default: all); creates or grows a file"},
       {"--container-size", "SIZE",
        "The unit of appending and reclaiming (default: 2MiB, or the zone)"},
       {"--state-dir", "DIR", "The daemons' state directory, which knows the backing disks"},
       {"--force", "", "Erase a filesystem, a partition table, a backing disk or another cache"}},
      "Examples:\n"
      "  tenure format --cache /dev/nvme0n1\n"
      "  tenure format --cache /dev/nvme0n1 --cache /dev/nvme1n1 --mirror\n"
      "  tenure format --cache cache.img --size 10GiB",
      run_format};
}

}  // namespace tenure
