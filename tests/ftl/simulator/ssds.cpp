#include "tests/ftl/simulator/ssds.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <utility>

#include "ftl/format/log_format.h"

namespace tenure::testing {

CachePlan small_plan(const Layout& layout, size_t members, uint32_t shards_on_each, bool mirrored) {
  CachePlan plan{.table = {.rows = {}, .mirrored = mirrored},
                 .layouts = std::vector(members, layout)};
  for (size_t member = 0; member < members; ++member) {
    plan.table.rows.insert(plan.table.rows.end(), shards_on_each, {static_cast<uint8_t>(member)});
  }
  if (plan.shards() > 1) plan.table.stripe = 16_KiB;
  return plan;
}

Ssds::Ssds(Loop& loop, Random& random, bool only_one_shard)
    : random_(random), wear_(Random(random)()) {
  const bool divided = !only_one_shard && random.chance(0.5);
  const bool mirrored = divided && random.chance(0.5);
  const size_t members = divided && random.chance(mirrored ? 0.1 : 0.5) ? 2 : 1;
  const bool needs_shards = divided && !mirrored && members == 1;
  const uint32_t shards =
      needs_shards || (divided && random.chance(0.3)) ? 2 + (random.chance(0.1) ? 1 : 0) : 1;

  const Bytes container = random.chance(0.9) ? 32_KiB : 80_KiB;
  const uint64_t more = random.below(divided ? 3 : (random.chance(0.2) ? 13 : 6));
  Layout layout = Layout::for_data(container * (4 + more), container).or_throw();
  DeviceInfo info;
  if (random.chance(0.5)) info.sector_size = 4_KiB;
  if (!mirrored && random.chance(0.3)) {
    if (!only_one_shard && wear_.chance(0.5)) {
      layout = Layout::for_data(container * 12, container).or_throw();
      wears_first_zone_ = wear_.chance(0.2);
      log_zones_to_wear_ = wears_first_zone_ ? 0 : 4;
    }
    layout.container_stride = container + 16_KiB;
    info.zones = {layout.container_stride, container,
                  static_cast<uint32_t>(shards * (3 + random.below(3)))};
  }
  plan_ = small_plan(layout, members, shards, mirrored);
  info.size = plan_.device_size(0);
  std::vector<Device*> all;
  while (devices_.size() < members * plan_.copies()) {
    add_device(loop, info);
    all.push_back(&devices_.back());
  }
  suspect_.resize(all.size());
  dead_.resize(all.size());
  loop.run(format_cache(loop, all, plan_, CacheId{random() | 1U})).or_throw();
}

void Ssds::add_device(Loop& loop, DeviceInfo info) {
  const size_t index = devices_.size();
  info.name = info.identity = "flash" + std::to_string(index);
  SimDevice::Behaviour& behaviour = devices_.emplace_back(loop, info, random_()).behaviour();
  behaviour.max_latency = std::chrono::milliseconds(random_.chance(0.5) ? 1 : 50);
  behaviour.wild_discard = true;
  behaviour.fault = [this, index](DeviceOp op, Extent extent) {
    if (wears_out(devices_[index], op, extent.offset)) return kWornZone;
    if (trouble_.none() || victim_.value_or(index) != index) return 0;
    if (random_.chance(trouble_.death)) dead_[index] = true;
    return dead_[index] || random_.chance(op == DeviceOp::kRead ? trouble_.reads : trouble_.writes)
               ? EIO
               : 0;
  };
}

bool Ssds::wears_out(SimDevice& device, DeviceOp op, Offset offset) {
  const Layout& layout = plan_.layouts[0];
  const Offset within{offset.value % layout.device_size().count};
  if (log_zones_to_wear_ == 0 || op == DeviceOp::kRead || op == DeviceOp::kFlush ||
      within < layout.page_offset(0) || within >= layout.container_offset(ContainerId{}) ||
      !wear_.chance(0.002))
    return false;
  --log_zones_to_wear_;
  const bool goes_offline = op == DeviceOp::kDiscard && wear_.chance(0.5);
  device.wear_out(offset, goes_offline ? SimDevice::Wear::kOffline : SimDevice::Wear::kReadOnly);
  if (goes_offline) offline_log_zones_.emplace_back(&device, offset);
  return true;
}

bool Ssds::has_stand_in(SimDevice& device, Offset zone) const {
  const Layout& layout = plan_.layouts[0];
  const Offset within{zone.value % layout.device_size().count};
  std::vector<std::byte> first(kBlockSize);
  for (uint32_t i = 0; i < layout.data_containers; ++i) {
    const Offset at = layout.container_offset(ContainerId{i}) + (zone - within);
    std::ranges::copy(device.contents().subspan(at.value, kBlockSize), first.begin());
    const std::optional<LogPage> page = decode_log_page(page_at(first, 0));
    if (page && layout.page_offset(page->header.number) == within) return true;
  }
  return false;
}

Ssds::Lineup Ssds::draw_lineup() {
  Lineup lineup;
  for (SimDevice& device : devices_) lineup.given.push_back({device.info().name, &device});
  const size_t lost = random_.below(devices_.size());
  const bool takes_newest = plan_.table.mirrored && !has_good_twin(lost);
  if (devices_.size() > 1 && random_.chance(0.2) && !(takes_newest && is_ledger_in_doubt_)) {
    lineup.given[lost].device = nullptr;
    lineup.given[lost].trouble = Status(ENXIO, "it is missing");
    lineup.lacks_a_member = !plan_.table.mirrored;
    lineup.may_lack_newest_copy = takes_newest;
    suspect_[lost] = true;
  }
  if (random_.chance(0.5)) std::ranges::reverse(lineup.given);
  return lineup;
}

bool Ssds::afflict(Trouble trouble) {
  trouble_ = trouble;
  victim_.reset();
  if (trouble.none()) return true;
  if (random_.chance(0.8)) victim_ = random_.below(devices_.size());
  const bool hidden = victim_ && has_good_twin(*victim_);
  for (size_t ssd = 0; ssd < devices_.size(); ++ssd)
    suspect_[ssd] = suspect_[ssd] || victim_.value_or(ssd) == ssd;
  return hidden;
}

void Ssds::observe(const CacheStats& stats) {
  const auto is_sound = [](const SsdStats& ssd) {
    return ssd.state == SsdStats::State::kInService;
  };
  if (!trouble_.none() || !std::ranges::all_of(stats.ssds, is_sound)) return;
  if (std::exchange(wears_first_zone_, false))
    devices_[0].wear_out(Offset{}, SimDevice::Wear::kOffline);
  suspect_.assign(suspect_.size(), false);
  is_ledger_in_doubt_ = false;
}

void Ssds::end_process(bool power_lost) {
  for (SimDevice& device : devices_) power_lost ? device.lose_power() : device.abandon_requests();
  // A log that ends at an offline zone without a stand-in counts as damaged, so that is not drawn.
  for (const auto& [device, zone] : offline_log_zones_) {
    using Wear = SimDevice::Wear;
    device->wear_out(zone, has_stand_in(*device, zone) ? Wear::kOffline : Wear::kReadOnly);
  }
  dead_.assign(dead_.size(), false);
}

}  // namespace tenure::testing
