#pragma once

#include <deque>
#include <optional>
#include <utility>
#include <vector>

#include "ftl/common/stats.h"
#include "ftl/members.h"
#include "io/sim_device.h"

namespace tenure::testing {

/// A plan of equal shards, with stripes so small that short requests span them.
CachePlan small_plan(const Layout& layout, size_t members, uint32_t shards_on_each, bool mirrored);

/// The simulated SSDs of one cache. It decides which of them fail or go missing, and knows whether
/// the cache has to bear that unharmed.
class Ssds {
 public:
  /// Chances for each operation.
  struct Trouble {
    double reads = 0;
    double writes = 0;
    double death = 0;  ///< After which it fails everything, until the next start.

    [[nodiscard]] bool none() const { return reads + writes + death == 0; }
  };

  /// What a start is given.
  struct Lineup {
    std::vector<Ssd> given;
    bool lacks_a_member = false;
    bool may_lack_newest_copy = false;
  };

  Ssds(Loop& loop, Random& random, bool only_one_shard);

  [[nodiscard]] const CachePlan& plan() const { return plan_; }
  [[nodiscard]] std::deque<SimDevice>& devices() { return devices_; }
  /// In any order, and now and then without one.
  Lineup draw_lineup();

  /// Brings it on one SSD or on all. Returns whether a mirror must hide it from the clients.
  bool afflict(Trouble trouble);
  /// Learns which mirrors have two good copies.
  void observe(const CacheStats& stats);
  /// The ledger is failing, so it may not know a stale copy.
  void doubt_ledger() { is_ledger_in_doubt_ = true; }
  void end_process(bool power_lost);

 private:
  [[nodiscard]] bool has_good_twin(size_t ssd) const {
    return plan_.table.mirrored && !suspect_[ssd ^ 1U];
  }
  void add_device(Loop& loop, DeviceInfo info);
  /// Whether this operation wears a zone of the log out, in a way that loses no live page.
  bool wears_out(SimDevice& device, DeviceOp op, Offset offset);
  [[nodiscard]] bool has_stand_in(SimDevice& device, Offset zone) const;

  Random& random_;
  Random wear_;
  uint32_t log_zones_to_wear_ = 0;
  bool wears_first_zone_ = false;
  std::vector<std::pair<SimDevice*, Offset>> offline_log_zones_;
  CachePlan plan_;
  std::deque<SimDevice> devices_;
  std::vector<bool> suspect_;  // It may lack what was flushed.
  std::vector<bool> dead_;
  Trouble trouble_;
  std::optional<size_t> victim_;  // Nothing for all.
  bool is_ledger_in_doubt_ = false;
};

}  // namespace tenure::testing
