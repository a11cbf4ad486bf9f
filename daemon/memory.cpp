#include "daemon/memory.h"

#include <fmt/core.h>
#include <sys/resource.h>

#include <algorithm>
#include <fstream>
#include <sstream>
#include <vector>

#include "base/text.h"
#include "daemon/front_ends/ublk/volume.h"
#include "daemon/host/cache_devices.h"
#include "ftl/cache.h"
#include "io/loop_threads.h"

namespace tenure {
namespace {

/// Code, libraries, thread stacks and the buffers of one NBD connection.
constexpr Bytes kProcessMemory = 30_MiB;
/// The ring, stack and coroutine frames of each further thread.
constexpr Bytes kThreadMemory = 1_MiB;

/// The number after `key` in a file of "key number" lines, or with no key the file's only number.
std::optional<uint64_t> number_in_file(const std::filesystem::path& path,
                                       std::string_view key = "") {
  std::ifstream file(path);
  for (std::string line; std::getline(file, line);) {
    std::istringstream words(line);
    std::string word;
    if (!key.empty()) words >> word;
    uint64_t number = 0;
    if (word == key && words >> number) return number;
  }
  return std::nullopt;
}

Bytes left_under(uint64_t limit, uint64_t used) { return {limit - std::min(limit, used)}; }

struct CgroupFiles {
  const char* mount;
  const char* limit;
  const char* usage;
  const char* page_cache_prefix;
};
constexpr CgroupFiles kCgroupV1 = {"sys/fs/cgroup/memory", "memory.limit_in_bytes",
                                   "memory.usage_in_bytes", "total_"};
constexpr CgroupFiles kCgroupV2 = {"sys/fs/cgroup", "memory.max", "memory.current", ""};

void add_cgroup(const std::filesystem::path& folder, const CgroupFiles& files,
                std::vector<MemoryHeadroom>& limits) {
  const std::optional<uint64_t> limit = number_in_file(folder / files.limit);
  if (!limit) return;
  // The kernel gives the page cache back before it refuses memory.
  uint64_t page_cache = 0;
  for (const std::string list : {"active_file", "inactive_file"}) {
    page_cache +=
        number_in_file(folder / "memory.stat", files.page_cache_prefix + list).value_or(0);
  }
  const Bytes used = left_under(number_in_file(folder / files.usage).value_or(0), page_cache);
  limits.push_back({left_under(*limit, used.count),
                    fmt::format("the cgroup limit of {} in {} leaves", format_bytes({*limit}),
                                (folder / files.limit).string())});
}

void add_cgroups(const std::filesystem::path& root, std::vector<MemoryHeadroom>& limits) {
  std::ifstream memberships(root / "proc/self/cgroup");
  for (std::string line; std::getline(memberships, line);) {
    const bool unified = line.starts_with("0::/");
    if (!unified && line.find(":memory:/") == std::string::npos) continue;
    const CgroupFiles& files = unified ? kCgroupV2 : kCgroupV1;
    std::filesystem::path folder = root / files.mount;
    add_cgroup(folder, files, limits);
    for (const auto& part : std::filesystem::path(line.substr(line.find('/') + 1))) {
      add_cgroup(folder /= part, files, limits);
    }
  }
}

void add_resource_limits(const std::filesystem::path& root, std::vector<MemoryHeadroom>& limits) {
  const auto add = [&](auto resource, std::string_view usage_key, std::string_view name) {
    rlimit limit{};
    if (::getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return;
    const uint64_t used = number_in_file(root / "proc/self/status", usage_key).value_or(0) * 1024;
    limits.push_back(
        {left_under(limit.rlim_cur, used),
         fmt::format("the limit of {} on {} leaves", format_bytes({limit.rlim_cur}), name)});
  };
  add(RLIMIT_AS, "VmSize:", "address space (ulimit -v)");
  add(RLIMIT_DATA, "VmData:", "data (ulimit -d)");
}

}  // namespace

unsigned daemon_threads(const CachePlan& plan, const Settings& settings) {
  return settings.threads.value_or(std::min(static_cast<unsigned>(plan.shards()), usable_cores()));
}

Bytes daemon_memory_needed(const CachePlan& plan, const Settings& settings) {
  const size_t disks = std::max<size_t>(1, settings.backings.size());
  const uint64_t threads = daemon_threads(plan, settings);
  const uint64_t ublk_queues = settings.ublk ? settings.backings.size() * threads : 0;
  return Cache::memory_needed(plan, cache_options(settings), disks) + kProcessMemory +
         kThreadMemory * (threads - 1) + kDiskBuffers * disks + ublk::kQueueMemory * ublk_queues;
}

std::optional<MemoryHeadroom> memory_headroom(const std::filesystem::path& root) {
  std::vector<MemoryHeadroom> limits;
  if (const auto kibibytes = number_in_file(root / "proc/meminfo", "MemAvailable:")) {
    limits.push_back({1_KiB * *kibibytes, "this host's available memory (MemAvailable) is"});
  }
  add_cgroups(root, limits);
  add_resource_limits(root, limits);
  if (limits.empty()) return std::nullopt;
  return *std::ranges::min_element(limits, {}, &MemoryHeadroom::bytes);
}

void require_memory(Bytes needed, const std::string& fix) {
  const std::optional<MemoryHeadroom> headroom = memory_headroom();
  if (!headroom || needed <= headroom->bytes) return;
  throw Failure(fmt::format("serving this cache needs {} of memory, but {} only {}; {}",
                            format_bytes(needed), headroom->source, format_bytes(headroom->bytes),
                            fix));
}

}  // namespace tenure
