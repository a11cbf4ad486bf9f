#include "ftl/members.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "ftl/shards/mirror.h"
#include "ftl/shards/shared_device.h"

namespace tenure {
namespace {

/// What one SSD says about itself.
struct MemberClaim {
  Superblock superblock;
  size_t member = 0;
  size_t copy = 0;
};

Task<Result<MemberClaim>> read_claim(Device& device) {
  Result<Superblock> superblock = co_await read_superblock(device);
  if (!superblock.ok()) co_return superblock.status();
  MemberClaim claim{*superblock, superblock->table.rows[superblock->shard].member};
  const std::string& name = device.info().name;
  const CachePlan plan{superblock->table,
                       std::vector(superblock->table.members(), superblock->layout)};
  if (plan.slice_of(superblock->shard).offset != Offset{}) {
    co_return Status(EINVAL, name + " begins in the middle of a cache: give the whole device");
  }
  if (plan.device_size(claim.member) > device.info().size) {
    co_return Status(
        EINVAL,
        fmt::format("the cache on {} needs {}, but the device has shrunk to {}: restore its size",
                    name, format_bytes(plan.device_size(claim.member)),
                    format_bytes(device.info().size)));
  }
  if (!plan.table.mirrored) co_return claim;
  const std::optional<MirrorLabel> label = co_await read_mirror_label(device, superblock->id);
  if (!label) co_return Status(EBADMSG, name + " does not say which copy of its mirror it is");
  claim.copy = label->leg;
  co_return claim;
}

Status place(CacheMembers& members, const Ssd& ssd, const MemberClaim& claim) {
  const Superblock& superblock = claim.superblock;
  if (members.ssds.empty()) {
    members.id = superblock.id;
    members.plan = {superblock.table, std::vector(superblock.table.members(), Layout::smallest())};
    members.ssds.resize(members.plan.layouts.size() * members.plan.copies());
  } else if (superblock.id != members.id || superblock.table != members.plan.table) {
    const Ssd& first = *std::ranges::find_if(members.ssds, &Ssd::device);
    return {EINVAL,
            fmt::format("{} is of cache {}, and {} of cache {}: give only the SSDs that were "
                        "formatted together",
                        ssd.name, to_string(superblock.id), first.name, to_string(members.id))};
  }
  Ssd& seat = members.ssds[claim.member * members.plan.copies() + claim.copy];
  if (seat.device != nullptr) {
    return {EINVAL, fmt::format("{} and {} are both member {} of the cache, so one is a copy of "
                                "the other: give only the newer",
                                seat.name, ssd.name, claim.member + 1)};
  }
  seat = ssd;
  members.plan.layouts[claim.member] = superblock.layout;
  return {};
}

/// Gives the SSDs that cannot say what they are the places that are left, those of whole members
/// first.
Status place_unusable(CacheMembers& members, std::vector<Ssd> unusable) {
  const size_t copies = members.plan.copies();
  auto next = unusable.begin();
  for (size_t member = 0; member < members.plan.layouts.size(); ++member) {
    if (members.has(member)) continue;
    if (next == unusable.end()) {
      return {ENXIO, fmt::format("member {} of the {} of cache {} is missing: give every SSD with "
                                 "a --cache of its own",
                                 member + 1, members.plan.layouts.size(), to_string(members.id))};
    }
    if (next->trouble.code() == ENODATA) {
      return {ENXIO,
              fmt::format(
                  "{} holds no Tenure cache, and member {} of cache {} is missing: check the path",
                  next->name, member + 1, to_string(members.id))};
    }
    members.ssds[member * copies] = *next++;
  }
  for (Ssd& seat : members.ssds) {
    if (seat.device != nullptr || !seat.trouble.ok()) continue;
    seat = next != unusable.end()
               ? *next++
               : Ssd{"the mirror's other SSD", nullptr, Status(ENXIO, "it was not given")};
  }
  if (next == unusable.end()) return {};
  return {next->trouble.code(), fmt::format("{}; cache {} is whole without it, so leave it out",
                                            next->trouble.message(), to_string(members.id))};
}

/// `seat` is the SSD's place among all, and `generation` is for its mirror labels.
Task<Status> format_slices(Loop& loop, Device& ssd, size_t seat, const CachePlan& plan, CacheId id,
                           uint64_t generation) {
  SharedDevice shared(loop, ssd);
  // An SSD is known by its first slice, so that comes last.
  for (size_t shard = plan.shards(); shard-- > 0;) {
    if (plan.member_of(shard) != seat / plan.copies()) continue;
    SharedDevice::Port slice(shared, plan.slice_of(shard), 0);
    const MirrorLabel label{id, static_cast<uint8_t>(seat % 2), generation};
    if (plan.table.mirrored) TENURE_CO_TRY(write_mirror_label(slice, label));
    const Superblock superblock{id, plan.layout_of(shard), plan.table,
                                static_cast<uint16_t>(shard)};
    TENURE_CO_TRY(format_cache(slice, superblock));
  }
  co_return Status();
}

/// Each shard needs one of its first two zones, for its superblock or the page that stands in.
Task<Status> check_first_zones(Device& ssd, size_t seat, const CachePlan& plan) {
  if (!ssd.info().zones) co_return Status();
  for (size_t shard = 0; shard < plan.shards(); ++shard) {
    if (plan.member_of(shard) != seat / plan.copies()) continue;
    const Offset start = plan.slice_of(shard).offset;
    const Status first = co_await ssd.check_zone(start);
    const Status second = co_await ssd.check_zone(start + ssd.info().zones->size);
    if (first.code() != kWornZone || second.code() != kWornZone) continue;
    co_return Status(kWornZone, second.message() +
                                    ", and so is the one before it: map the other zones with "
                                    "dm-linear, and format that");
  }
  co_return Status();
}

Status check_mirror_leg(const DeviceInfo& ssd, const FormatRequest& request, Bytes needed) {
  if (request.container_size)
    return {EINVAL, "both SSDs of a mirror have the same containers: leave out --container-size"};
  if (ssd.zones) return {EINVAL, ssd.name + " is zoned, and cannot be mirrored"};
  if (ssd.size >= needed) return {};
  return {ENOSPC, fmt::format("{} has {} bytes, and the mirror needs {}: give a larger SSD",
                              ssd.name, ssd.size.count, needed.count)};
}

}  // namespace

Task<Status> format_cache(Loop& loop, std::vector<Device*> ssds, CachePlan plan, CacheId id) {
  for (size_t i = 0; i < ssds.size(); ++i) TENURE_CO_TRY(check_first_zones(*ssds[i], i, plan));
  for (Device* ssd : ssds) TENURE_CO_TRY(erase_superblock(*ssd));
  for (size_t i = 0; i < ssds.size(); ++i)
    TENURE_CO_TRY(format_slices(loop, *ssds[i], i, plan, id, 1));
  co_return Status();
}

Result<Replacement> Replacement::plan(CacheMembers now, std::optional<size_t> seat,
                                      const DeviceInfo& ssd, FormatRequest request, CacheId id) {
  if (!seat) {
    Result<CachePlan> whole = CachePlan::fit({ssd}, request);
    if (!whole.ok()) return whole.status();
    return Replacement{.members = {id, *whole, {Ssd{ssd.name}}}};
  }
  if (request.shards)
    return Status(EINVAL, "one SSD of several keeps its shards: leave out --shards");
  const size_t member = *seat / now.plan.copies();
  now.ssds[*seat] = {ssd.name};
  if (now.plan.table.mirrored) {
    const Status fits = check_mirror_leg(ssd, request, now.plan.device_size(member));
    if (!fits.ok()) return fits;
    return Replacement{Kind::kMirrorLeg, std::move(now), *seat};
  }
  request.shards = static_cast<uint32_t>(now.plan.shards_on(member));
  Result<CachePlan> alone = CachePlan::fit({ssd}, request);
  if (!alone.ok()) return alone.status();
  now.plan.layouts[member] = alone->layouts[0];
  return Replacement{Kind::kMember, std::move(now), *seat};
}

// A mirror's copy of generation 0 is stale.
Task<Status> Replacement::format(Loop& loop) {
  TENURE_CO_TRY(check_first_zones(*ssd().device, seat, members.plan));
  TENURE_CO_TRY(refuse_remains_of(members.id, *ssd().device));
  TENURE_CO_TRY(erase_superblock(*ssd().device));
  co_return co_await format_slices(loop, *ssd().device, seat, members.plan, members.id, 0);
}

Task<Result<CacheMembers>> find_members(std::vector<Ssd> given) {
  CacheMembers members;
  std::vector<Ssd> unusable;
  for (Ssd& ssd : given) {
    if (ssd.device != nullptr) {
      Result<MemberClaim> claim = co_await read_claim(*ssd.device);
      ssd.trouble = claim.status();
      if (claim.status().code() == ENOTSUP) co_return claim.status();
      if (Status status = claim.ok() ? place(members, ssd, *claim) : Status(); !status.ok())
        co_return status;
    }
    if (!ssd.trouble.ok()) unusable.push_back({ssd.name, nullptr, ssd.trouble});
  }
  if (members.ssds.empty()) co_return unusable.front().trouble;
  if (Status status = place_unusable(members, std::move(unusable)); !status.ok()) co_return status;
  co_return members;
}

}  // namespace tenure
