#include "tests/ftl/simulator/world.h"

#include <algorithm>
#include <cerrno>

#include "ftl/format/superblock.h"
#include "tests/ftl/simulator/chaos_policy.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

Duration draw_latency(Random& random) { return random.chance(0.5) ? 1ms : 50ms; }

/// The clients write nothing that libblkid knows, and asking it would take most of the time.
Task<DiskSurvey> skip_survey(Device& /*disk*/) { co_return DiskSurvey(); }

}  // namespace

World::World(const Scenario& scenario)
    : sabotage(scenario.sabotage),
      narrated(scenario.narrated),
      random(scenario.seed),
      ssds(loop, random, sabotage != Sabotage::kNone && sabotage != Sabotage::kIdleTwin),
      ledger(loop, random),
      write_back_chance(random.chance(0.25) ? 0 : 0.7) {
  add_disk();
  if (random.chance(0.2) || sabotage == Sabotage::kSharedQueue) add_disk();
  if (ssds.devices().size() == 1 && ssds.plan().shards() == 1 && random.chance(0.3)) {
    // The first start must migrate it.
    for (size_t copy = 0; copy < 2; ++copy) {
      const Page superblock = page_at(ssds.devices()[0].contents(), copy);
      superblock[8] = std::byte{1};
      protect_page(superblock);
    }
  }
  plant_bug();
}

void World::plant_bug() {
  SimDevice& last = ssds.devices().back();
  if (sabotage == Sabotage::kDroppedBarrier) {
    last.behaviour().skip_flush = [this] { return random.chance(0.5); };
  }
  if (sabotage == Sabotage::kIdleTwin && ssds.plan().table.mirrored)
    last.behaviour().skip_flush = [] { return true; };
  if (sabotage == Sabotage::kLostTombstone) thief = std::make_unique<TombstoneThief>(last);
}

Ssds::Lineup World::draw_lineup() {
  Ssds::Lineup lineup = ssds.draw_lineup();
  if (thief) lineup.given[0].device = thief.get();
  return lineup;
}

void World::add_disk() {
  const std::string name = "disk" + std::to_string(disks.size());
  DeviceInfo info{.name = name, .identity = name, .size = 2_MiB + 64_KiB};
  if (random.chance(0.3)) {
    info.sector_size = 4_KiB;
  } else {
    info.size += Bytes{random.below(8) * kSectorSize};
  }
  Disk& disk = disks.emplace_back(loop, info, random());
  const Bytes window = blocks_to_bytes(3 + random.below(random.chance(0.2) ? 24 : 10));
  disk.windows = {{Offset{}, window},
                  {Offset{} + (1_MiB - 16_KiB), window + 16_KiB},
                  {Offset{} + (info.size - window), window}};
  disk.scratch = {Offset{} + 128_KiB, 768_KiB};
  disk.device.behaviour().max_latency = draw_latency(random);
  // No client asks for this sector, so it must fail no request. Only read-around comes upon it.
  const std::optional<Offset> bad =
      random.chance(0.3) ? std::optional(Offset{} + (1_MiB - 20_KiB)) : std::nullopt;
  disk.device.behaviour().fault = [this, &disk, bad](DeviceOp op, Extent extent) {
    if (op == DeviceOp::kRead && serving && bad && extent.offset <= *bad && *bad < extent.end())
      return EIO;
    if (!random.chance(op == DeviceOp::kFlush ? faults.disk_flushes : faults.disk_io)) return 0;
    if (op == DeviceOp::kFlush) disk.model.may_lose_writes();
    return EIO;
  };
}

std::vector<Backing> World::backings() {
  std::vector<Backing> result;
  for (Disk& disk : disks) result.push_back({disk.device.info().name, &disk.device});
  return result;
}

Mode World::draw_mode() {
  if (random.chance(write_back_chance)) return Mode::kWriteBack;
  if (random.chance(0.7)) return Mode::kWriteThrough;
  return random.chance(0.7) ? Mode::kWriteAround : Mode::kPassThrough;
}

BudgetSpec World::draw_budget() {
  if (random.chance(0.8)) return {};
  return {BudgetSpec::Kind::kShareOfTraffic, 0.2 + 2 * random.fraction()};
}

CacheOptions World::draw_options() {
  std::function<void(ContainerId)> on_victim;
  if (sabotage == Sabotage::kEarlyTrim) {
    on_victim = [this](ContainerId victim) {
      const Layout& layout = ssds.plan().layouts[0];
      const Offset offset = layout.container_offset(victim);
      std::ranges::fill(
          ssds.devices()[0].contents().subspan(offset.value, layout.container_size.count),
          std::byte{0});
    };
  }
  CacheOptions options{.mode = draw_mode(), .policy = chaos_policy(random(), on_victim)};
  if (random.chance(0.03)) {
    const std::vector<std::string> names = online_policy_names();
    options.policy = online_policy(names[random.below(names.size())]);
  }
  if (random.chance(0.25)) options.dram = blocks_to_bytes(1 + random.below(16));
  options.survey = skip_survey;
  options.read_around = random.chance(0.8);
  options.trim = random.chance(0.8);
  options.max_dirty_share = 0.3 + 0.7 * random.fraction();
  if (random.chance(0.3)) options.max_dirty_age = 2s;
  if (random.chance(0.3)) options.sequential_cutoff = 32_KiB;
  return options;
}

Faults World::draw_faults() {
  const auto sometimes = [this](double often, double up_to) {
    return random.chance(often) ? up_to * random.fraction() : 0;
  };
  if (concerns_hangs(sabotage)) return {.disk_hangs = 0.05};
  if (random.chance(0.6)) return {};
  return {.flash = {sometimes(0.4, 1.2), sometimes(0.5, 0.05), sometimes(0.3, 0.05)},
          .disk_io = sometimes(0.25, 0.3),
          .disk_flushes = sometimes(0.25, 0.3),
          .ledger = sometimes(0.1, 0.5),
          .disk_hangs = sometimes(0.4, 0.1)};
}

void World::set_faults(const Faults& chosen) {
  faults = chosen;
  has_faults = !chosen.none();
  if (chosen.ledger > 0) ssds.doubt_ledger();
  if (ssds.afflict(chosen.flash)) faults.flash = {};
  ledger.failure_chance = chosen.ledger;
}

}  // namespace tenure::testing
