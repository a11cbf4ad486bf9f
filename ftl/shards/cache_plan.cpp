#include "ftl/shards/cache_plan.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cmath>

namespace tenure {
namespace {

/// A shard costs write buffers and open containers, and its share of a small cache is uneven.
constexpr Bytes kLeastDefaultShard = 32_GiB;
/// Beyond this an index's tags get short, and a start takes long.
constexpr Bytes kMostDefaultShard = 1024_GiB;
constexpr uint32_t kMostDefaultShards = 16;
constexpr uint32_t kZonesForADefaultShard = 7;

Status check_shard_count(uint32_t shards, size_t members) {
  if (shards >= members && shards <= kMaxShards) return {};
  return {EINVAL, fmt::format("--shards {}: give from {} to {}", shards, members, kMaxShards)};
}

Status check_request(const std::vector<DeviceInfo>& ssds, const FormatRequest& request) {
  if (request.mirror && ssds.size() % 2 != 0)
    return {EINVAL, "--mirror takes SSDs in pairs: give --cache twice"};
  if (ssds.size() > kMaxMembers * (request.mirror ? 2 : 1))
    return {E2BIG, fmt::format("a cache takes at most {} SSDs or mirrored pairs", kMaxMembers)};
  if (!request.endurance.empty() && request.endurance.size() != ssds.size())
    return {EINVAL, "give --endurance once for each --cache, in the same order, or not at all"};
  if (std::ranges::count(request.endurance, 0_B) > 0)
    return {EINVAL, "an --endurance must be more than 0"};
  for (const DeviceInfo& ssd : ssds) {
    if (request.mirror && ssd.zones)
      return {EINVAL, ssd.name + " is zoned, and cannot be mirrored: leave out --mirror"};
    if (request.size > ssd.size)
      return Layout::fit(ssd, request.size, request.container_size).status();
  }
  return {};
}

/// What one SSD, or the lesser of a pair, offers.
struct Offer {
  DeviceInfo device;
  double endurance = 0;
  uint32_t shards = 1;

  [[nodiscard]] bool wants_another(uint32_t by_cores, uint32_t so_far) const {
    if (device.size / shards > kMostDefaultShard && !device.zones) return true;
    const bool has_zones = !device.zones || device.zones->max_open == 0 ||
                           device.zones->max_open / (shards + 1) >= kZonesForADefaultShard;
    return so_far < by_cores && has_zones && device.size / (shards + 1) >= kLeastDefaultShard;
  }
};

std::vector<Offer> offers_of(const std::vector<DeviceInfo>& ssds, const FormatRequest& request) {
  std::vector<Offer> offers;
  for (size_t i = 0; i < ssds.size(); ++i) {
    Offer offer{ssds[i]};
    offer.device.size = request.size.value_or(offer.device.size);
    offer.endurance = static_cast<double>(
        (request.endurance.empty() ? offer.device.size : request.endurance[i]).count);
    if (request.mirror && i % 2 == 1) {
      offer.endurance = std::min(offer.endurance, offers.back().endurance);
      if (offers.back().device.size < offer.device.size) offer.device = offers.back().device;
      offers.pop_back();
    }
    offers.push_back(offer);
  }
  return offers;
}

// Each further shard goes where the slices are largest.
void share_out_shards(std::vector<Offer>& offers, const FormatRequest& request) {
  for (auto so_far = static_cast<uint32_t>(offers.size());
       so_far < request.shards.value_or(kMaxShards); ++so_far) {
    Offer* best = nullptr;
    for (Offer& offer : offers) {
      if (!request.shards &&
          !offer.wants_another(std::min(request.cores, kMostDefaultShards), so_far))
        continue;
      if (best == nullptr || offer.device.size / offer.shards > best->device.size / best->shards)
        best = &offer;
    }
    if (best == nullptr) return;
    ++best->shards;
  }
}

Status with_shard_advice(const Status& error, uint32_t shards) {
  if (shards == 1) return error;
  return {error.code(),
          fmt::format("for each of {} shards, {}; give fewer --shards", shards, error.message())};
}

}  // namespace

Result<CachePlan> CachePlan::fit(const std::vector<DeviceInfo>& ssds,
                                 const FormatRequest& request) {
  if (Status status = check_request(ssds, request); !status.ok()) return status;
  std::vector<Offer> offers = offers_of(ssds, request);
  if (Status status = check_shard_count(request.shards.value_or(kMaxShards), offers.size());
      !status.ok())
    return status;
  share_out_shards(offers, request);

  double most = 1;
  for (const Offer& offer : offers) most = std::max(most, offer.endurance / offer.shards);
  CachePlan plan{.table = {.rows = {}, .mirrored = request.mirror}};
  for (Offer& offer : offers) {
    DeviceInfo& slice = offer.device;
    slice.size = slice.size / offer.shards;
    if (slice.zones && slice.zones->max_open != 0)
      slice.zones->max_open = std::max(1U, slice.zones->max_open / offer.shards);
    Result<Layout> layout = Layout::fit(slice, std::nullopt, request.container_size);
    if (!layout.ok()) return with_shard_advice(layout.status(), offer.shards);
    const auto weight = static_cast<uint16_t>(
        std::max(1.0, std::round(offer.endurance / offer.shards / most * UINT16_MAX)));
    plan.table.rows.insert(plan.table.rows.end(), offer.shards,
                           {static_cast<uint8_t>(plan.layouts.size()), weight});
    plan.layouts.push_back(*layout);
  }
  return plan;
}

Result<CachePlan> CachePlan::for_data(Bytes data_size, Bytes container_size, uint32_t shards) {
  if (Status status = check_shard_count(shards, 1); !status.ok()) return status;
  Result<Layout> layout = Layout::for_data(data_size / shards, container_size);
  if (!layout.ok()) return with_shard_advice(layout.status(), shards);
  return CachePlan{.table = {.rows = std::vector<ShardTable::Row>(shards)}, .layouts = {*layout}};
}

size_t CachePlan::shards_on(size_t member) const {
  return static_cast<size_t>(std::ranges::count(table.rows, member, &ShardTable::Row::member));
}

Extent CachePlan::slice_of(size_t shard) const {
  const auto first = std::ranges::find(table.rows, member_of(shard), &ShardTable::Row::member);
  const Bytes size = layout_of(shard).device_size();
  return {Offset{} + size * (shard - static_cast<size_t>(first - table.rows.begin())), size};
}

double CachePlan::share_of(size_t shard) const {
  double sum = 0;
  for (const ShardTable::Row& row : table.rows) sum += row.weight;
  return table.rows[shard].weight / sum;
}

Bytes CachePlan::data_size() const {
  Bytes sum;
  for (size_t shard = 0; shard < shards(); ++shard) sum += layout_of(shard).data_size();
  return sum;
}

uint64_t CachePlan::data_containers() const {
  uint64_t sum = 0;
  for (size_t shard = 0; shard < shards(); ++shard) sum += layout_of(shard).data_containers;
  return sum;
}

}  // namespace tenure
