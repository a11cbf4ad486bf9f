#include "ftl/disks/recognition.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "ftl/disks/volume.h"

namespace tenure {
namespace {

/// Most samples agree, so it can be the same disk after some changes.
bool is_plausible(const DiskFindings& found) {
  const Likeness& samples =
      found.signs.landmarks.compared() > 0 ? found.signs.landmarks : found.clean;
  return found.signs.same_uuid == true || 2 * samples.different <= samples.compared();
}

/// The same without the blocks of zeroes, on which any two new disks agree.
bool is_recognised(const DiskFindings& found, bool same_size) {
  if (found.signs.same_uuid) return *found.signs.same_uuid;
  Likeness samples = found.signs.landmarks;
  samples += found.clean;
  if (found.signs.same_fingerprint == false) ++samples.different;
  return samples.same > 0 ? samples.same >= samples.different : samples.different == 0 && same_size;
}

Task<bool> fits_another_volume(const Binding& binding, DiskSigns own,
                               std::span<const VolumeRecord> volumes) {
  for (const VolumeRecord& other : volumes) {
    if (other.id == binding.record.id) continue;
    const DiskSigns signs = co_await read_signs(*binding.disk.device, other, binding.evidence);
    if (signs.landmarks.same > std::max(own.landmarks.same, signs.landmarks.different))
      co_return true;
  }
  co_return false;
}

Status not_its_disk(const Binding& binding, const DiskFindings& found) {
  const std::string& name = binding.record.name;
  std::string advice;
  if (found.dirty == 0_B) {
    advice =
        ". If it is meant to be another, run `tenure detach --force --backing` on it first; this "
        "cache has no dirty data for it to lose";
  } else if (is_plausible(found) || !found.log_is_whole) {
    advice = fmt::format(
        ". If it is the right disk and was changed, `tenure flush --force "
        "--backing {0}=DISK --replace {0}` writes the dirty data over the "
        "changes, which loses them",
        name);
  }
  Likeness samples = found.signs.landmarks;
  samples += found.clean;
  return {EMEDIUMTYPE,
          fmt::format("{} does not match the disk of volume \"{}\" ({}, where {} of {} sampled "
                      "blocks differ): give the right disk{}",
                      binding.disk.device->info().name, name, format_bytes(binding.record.size),
                      samples.different, samples.compared(), advice)};
}

}  // namespace

Task<Status> check_same_disk(const Binding& binding, const DiskFindings& found,
                             std::span<const VolumeRecord> volumes, bool force) {
  const DeviceInfo& disk = binding.disk.device->info();
  const VolumeRecord& record = binding.record;
  const bool replaces = disk.identity != record.identity;
  if (!replaces && !disk.identity_is_hint) co_return Status();
  if (found.signs.landmarks.unreadable > found.signs.landmarks.compared()) {
    co_return Status(EIO, disk.name + " cannot be read, so it is not known which disk it is");
  }
  const bool same_size = usable_size(disk) == record.size;
  const bool differs = found.signs.show_change() || found.clean.different > 0;
  bool accepted = false;
  if (binding.named_by_operator && force) {
    accepted = is_plausible(found) || !found.log_is_whole;
  } else if (binding.named_by_operator && replaces) {
    accepted = !differs;
  } else if (replaces) {
    accepted = is_recognised(found, same_size);
  } else if (!differs) {
    accepted = true;
  } else {
    const bool is_anothers = co_await fits_another_volume(binding, found.signs, volumes);
    const bool looks_right = is_plausible(found) && found.signs.same_uuid != false &&
                             (same_size || is_recognised(found, false));
    accepted = !is_anothers && (looks_right || (!found.log_is_whole && found.dirty == 0_B));
  }
  co_return accepted ? Status() : not_its_disk(binding, found);
}

Task<Status> check_released_disk(const Binding& binding, DiskFindings& found,
                                 std::span<const VolumeRecord> volumes) {
  Device& disk = *binding.disk.device;
  if (!disk.info().identity_is_hint || !found.entry || !found.entry->volume) co_return Status();
  found.signs = co_await read_signs(disk, binding.record, binding.evidence);
  const bool is_anothers = co_await fits_another_volume(binding, found.signs, volumes);
  co_return is_anothers ? not_its_disk(binding, found) : Status();
}

}  // namespace tenure
