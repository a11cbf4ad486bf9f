#include "ftl/disks/pairing.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "ftl/disks/volume.h"

namespace tenure {
namespace {

Status check_disk(const Backing& disk) {
  const DeviceInfo& info = disk.device->info();
  if (disk.name.size() > kMaxNameSize || info.identity.size() > kMaxIdentitySize) {
    return {ENAMETOOLONG, fmt::format("{}: a volume's name may have {} bytes and its identity {}: "
                                      "give a shorter one",
                                      info.name, kMaxNameSize, kMaxIdentitySize)};
  }
  if (usable_size(info).count == 0) {
    return {EINVAL, fmt::format("{} is empty: give it its size first", info.name)};
  }
  if (info.size > BlockKey::kMaxVolumeSize) {
    return {EFBIG, fmt::format("{} is larger than {}, the limit for a backing disk", info.name,
                               format_bytes(BlockKey::kMaxVolumeSize))};
  }
  if (info.zones) {
    return {EINVAL, fmt::format("{} is zoned, which only the cache device may be", info.name)};
  }
  return {};
}

Status check_disks(const std::vector<Backing>& disks, const CacheOptions& options) {
  for (auto disk = disks.begin(); disk != disks.end(); ++disk) {
    if (Status status = check_disk(*disk); !status.ok()) {
      options.on_refusal(disk->name);
      return status;
    }
    for (auto earlier = disks.begin(); earlier != disk; ++earlier) {
      if (earlier->name == disk->name) {
        return {EINVAL,
                fmt::format("two disks are named \"{}\": give each a name of its own", disk->name)};
      }
      if (earlier->device->info().identity == disk->device->info().identity) {
        const DeviceInfo& first = earlier->device->info();
        const DeviceInfo& second = disk->device->info();
        if (first.own_identity != second.own_identity) {
          return {EINVAL, fmt::format("the record of {} fits both {} and {}: start once with only "
                                      "the disk that it is of",
                                      first.identity, first.name, second.name)};
        }
        return {EINVAL, fmt::format("{} and {} are the same disk: give it once. If they are two "
                                    "with one serial number, add --by-address {}",
                                    first.name, second.name, disk->name)};
      }
    }
  }
  return {};
}

class Pairer {
 public:
  Pairer(const std::vector<VolumeRecord>& volumes, const std::vector<Backing>& disks,
         const CacheOptions& options)
      : volumes_(volumes), options_(options), unpaired_(volumes) {
    for (const Backing& disk : disks) bindings_.push_back({.disk = disk, .is_new = true});
  }

  Result<std::vector<Binding>> run() {
    for (const std::string& name : options_.replace) {
      if (Status status = replace(name); !status.ok()) return status;
    }
    for (Binding& binding : bindings_) {
      pair(binding, &VolumeRecord::identity, binding.disk.device->info().identity);
    }
    if (options_.force && !options_.forget_missing) guess();
    for (Binding& binding : bindings_) {
      Status status = binding.is_new ? add_volume(binding) : check_owner(binding);
      status.update(check_name(binding));
      if (status.ok()) continue;
      options_.on_refusal(binding.disk.name);
      return status;
    }
    // A refusal is about the first, which should be one whose name was given.
    std::ranges::stable_partition(unpaired_, [this](const VolumeRecord& volume) {
      return std::ranges::any_of(
          bindings_, [&](const Binding& each) { return each.disk.name == volume.name; });
    });
    for (const VolumeRecord& volume : unpaired_) bindings_.push_back({.record = volume});
    return std::move(bindings_);
  }

 private:
  bool pair(Binding& binding, std::string VolumeRecord::* key, const std::string& value) {
    const auto volume = std::ranges::find(unpaired_, value, key);
    if (!binding.is_new || volume == unpaired_.end()) return false;
    binding.record = *volume;
    binding.is_new = false;
    unpaired_.erase(volume);
    return true;
  }

  Status replace(const std::string& name) {
    if (std::ranges::count(volumes_, name, &VolumeRecord::name) == 0) {
      return {ENOENT, fmt::format("--replace {}: the cache has no volume of that name; `tenure "
                                  "check` lists those that it has",
                                  name)};
    }
    for (Binding& binding : bindings_) {
      if (binding.disk.name != name) continue;
      pair(binding, &VolumeRecord::name, name);
      binding.named_by_operator = true;
      return {};
    }
    return {ENOENT, fmt::format("--replace {0}: give the new disk as --backing {0}=PATH", name)};
  }

  /// A rescue may take a disk for the volume of its name, or for the only one that has no disk.
  void guess() {
    for (Binding& binding : bindings_) pair(binding, &VolumeRecord::name, binding.disk.name);
    if (unpaired_.size() != 1 || std::ranges::count(bindings_, true, &Binding::is_new) != 1) return;
    pair(*std::ranges::find(bindings_, true, &Binding::is_new), &VolumeRecord::name,
         std::string(unpaired_.front().name));
  }

  Status add_volume(Binding& binding) {
    const auto is_taken = [this] {
      return std::ranges::count(volumes_, static_cast<VolumeId>(next_id_), &VolumeRecord::id) > 0;
    };
    while (next_id_ < kMaxVolumes && is_taken()) ++next_id_;
    if (next_id_ == kMaxVolumes) {
      return {E2BIG, fmt::format("a cache takes at most {} disks", kMaxVolumes)};
    }
    binding.record.id = static_cast<VolumeId>(next_id_++);
    binding.record.name = binding.disk.name;
    binding.record.identity = binding.disk.device->info().identity;
    binding.record.size = usable_size(binding.disk.device->info());
    return {};
  }

  /// Only an address can pass from one volume to another, and only if both are replaced.
  [[nodiscard]] Status check_owner(const Binding& binding) const {
    const DeviceInfo& disk = binding.disk.device->info();
    const auto owner = std::ranges::find(volumes_, disk.identity, &VolumeRecord::identity);
    if (owner == volumes_.end() || owner->id == binding.record.id ||
        (disk.identity_is_hint && std::ranges::count(options_.replace, owner->name) > 0)) {
      return {};
    }
    return {ENXIO,
            fmt::format("{} is known as the disk of volume \"{}\", so it cannot replace that "
                        "of \"{}\"{}",
                        disk.name, owner->name, binding.record.name,
                        disk.identity_is_hint ? ": if both have moved, replace both" : "")};
  }

  [[nodiscard]] Status check_name(const Binding& binding) const {
    const DeviceInfo& disk = binding.disk.device->info();
    const auto bearer = std::ranges::find(volumes_, binding.disk.name, &VolumeRecord::name);
    if (!binding.is_new && binding.record.name != binding.disk.name &&
        options_.awaited.contains(binding.record.name)) {
      return {ENXIO, fmt::format("{} is the disk of volume \"{}\", and not of \"{}\": give each "
                                 "disk the name that it had",
                                 disk.name, binding.record.name, binding.disk.name)};
    }
    if (bearer == volumes_.end() || bearer->id == binding.record.id) return {};
    // For a volume without a disk, the verdict on that says more.
    if (binding.is_new && std::ranges::count(unpaired_, bearer->id, &VolumeRecord::id) > 0)
      return {};
    if (options_.offline && !binding.is_new && !disk.identity_is_hint) return {};
    const std::string instead =
        binding.is_new ? "a new disk" : fmt::format("that of \"{}\"", binding.record.name);
    std::string message = fmt::format(
        "the name \"{}\" belongs to another disk ({}), and {} is known as {}: give each disk the "
        "name that it had",
        bearer->name, bearer->identity, disk.name, instead);
    if (disk.identity_is_hint) message += ", or --replace for each disk that has a new address";
    return {ENXIO, message};
  }

  const std::vector<VolumeRecord>& volumes_;
  const CacheOptions& options_;
  std::vector<VolumeRecord> unpaired_;
  std::vector<Binding> bindings_;
  size_t next_id_ = 0;
};

}  // namespace

Result<std::vector<Binding>> pair_disks(const std::vector<VolumeRecord>& volumes,
                                        const std::vector<Backing>& disks,
                                        const CacheOptions& options) {
  if (Status status = check_disks(disks, options); !status.ok()) return status;
  return Pairer(volumes, disks, options).run();
}

}  // namespace tenure
