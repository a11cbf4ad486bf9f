#include <fmt/format.h>

#include "base/text.h"
#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/trace_flags.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/new_ssd.h"
#include "daemon/memory.h"
#include "ftl/format/superblock.h"
#include "io/loop_threads.h"
#include "io/open_device.h"
#include "io/signatures.h"

namespace tenure {
namespace {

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
  const SsdOrders orders{request.size, force, arguments.find("--state-dir").value_or("")};
  refuse_repeated_ssds(paths);

  // Every refusal comes before the first change, to the size of a file too.
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  std::vector<Candidate> ssds;
  std::vector<DeviceInfo> infos;
  for (const std::string& path : paths) {
    infos.push_back(ssds.emplace_back(examine_candidate(*loop, path, orders)).info);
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
