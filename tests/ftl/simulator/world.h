#pragma once

#include <deque>
#include <memory>
#include <vector>

#include "ftl/cache.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"
#include "tests/ftl/simulator/disk_model.h"
#include "tests/ftl/simulator/sim_ledger.h"
#include "tests/ftl/simulator/simulator.h"
#include "tests/ftl/simulator/ssds.h"
#include "tests/ftl/simulator/tombstone_thief.h"

namespace tenure::testing {

/// What goes wrong during one start.
struct Faults {
  Ssds::Trouble flash;
  double disk_io = 0;  ///< Chances for each operation.
  double disk_flushes = 0;
  double ledger = 0;
  double disk_hangs = 0;

  [[nodiscard]] bool spare_the_disks() const {
    return disk_io + disk_flushes + disk_hangs + ledger == 0;
  }
  [[nodiscard]] bool none() const { return spare_the_disks() && flash.none(); }
};

/// All that outlasts a crash: the devices, the ledger, and what the client knows.
struct World {
  struct Disk {
    Disk(Loop& loop, const DeviceInfo& info, uint64_t seed)
        : device(loop, info, seed), model(info.size) {}

    SimDevice device;
    DiskModel model;
    std::vector<Extent> windows;  ///< Where the client works: each in another intent region.
    Extent scratch;               ///< Only ever read, to push everything else out of the cache.
  };

  explicit World(const Scenario& scenario);

  Ssds::Lineup draw_lineup();
  [[nodiscard]] std::vector<Backing> backings();
  /// Other options for each start, as an operator might choose.
  CacheOptions draw_options();
  Mode draw_mode();
  BudgetSpec draw_budget();
  Faults draw_faults();
  void set_faults(const Faults& chosen);

  Sabotage sabotage;
  bool narrated;
  Random random;
  SimLoop loop;
  Ssds ssds;
  std::unique_ptr<TombstoneThief> thief;
  std::deque<Disk> disks;
  SimLedger ledger;
  Faults faults;            ///< Without those that a mirror must hide.
  bool has_faults = false;  ///< Of any kind.
  bool record_may_say_dirty = false;
  bool serving = false;  ///< Bad sectors spare the fingerprints of a start and a stop.
  double write_back_chance;
  uint32_t next_version = 1;
  Bytes churned;

 private:
  void plant_bug();
  void add_disk();
};

}  // namespace tenure::testing
