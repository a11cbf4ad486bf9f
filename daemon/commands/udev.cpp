#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "daemon/commands/commands.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/host/known_disks.h"
#include "daemon/host/state_directory.h"
#include "io/identity.h"

namespace tenure {
namespace {

// It does not open the device, which udev has locked and a daemon may hold.
std::optional<CacheId> cache_in_front_of(const std::string& path, const Settings& settings) {
  struct stat node{};
  if (::stat(path.c_str(), &node) != 0) Status::from_errno(errno, "cannot find " + path).or_throw();
  if (!S_ISBLK(node.st_mode)) throw Failure(path + " is not a block device");
  const BlockIdentity identity = block_identity(SysfsDevice(node.st_rdev));
  // Another disk can take an address, and hiding that one could keep the host from booting.
  if (identity.text.starts_with("at:")) return std::nullopt;
  const DeviceInfo device{.identity = identity.text,
                          .own_identity = identity.text,
                          .released_identity = identity.released,
                          .address = identity.address};
  const std::unique_ptr<EventLoop> loop = EventLoop::create(EventLoop::Backend::kEpoll);
  StateDirectory state(*loop, settings.state_dir, StateDirectory::Use::kOnlyRead);
  for (const std::string& each : possible_identities(state.path(), device)) {
    const std::optional<LedgerEntry> entry = loop->run(state.load(each)).or_throw();
    if (entry && !entry->is_parted()) return entry->cache;
  }
  return std::nullopt;
}

int run_udev(const Arguments& arguments) {
  const std::optional<CacheId> cache =
      cache_in_front_of(arguments.text("DEVICE"), read_settings(arguments, {"state-dir"}));
  if (arguments.has("--json")) {
    const nlohmann::json answer = {
        {"cache_id", cache ? nlohmann::json(to_string(*cache)) : nlohmann::json()}};
    fmt::print("{}\n", answer.dump(2));
  } else if (cache) {
    fmt::print("TENURE_CACHE={}\n", to_string(*cache));
  }
  return kExitSuccess;
}

}  // namespace

Command udev_command() {
  return {
      "udev", "Tell udev whether a block device is a backing disk, or a partition of one",
      settings_flags({"state-dir"}, {{"DEVICE", "PATH", "The block device", true}, json_flag()}),
      "If it is, this prints TENURE_CACHE=ID. The shipped udev rules then keep LVM, btrfs, md and\n"
      "mounts by UUID from taking the bare disk in its volume's place.\n\nExample:\n  tenure udev "
      "/dev/sdb",
      run_udev};
}

}  // namespace tenure
