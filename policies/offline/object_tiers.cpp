#include "policies/offline/object_tiers.h"

#include <algorithm>
#include <set>

#include "policies/hgreedy_rank.h"

namespace tenure {
namespace {

std::vector<ContentUse> unused_objects(const ObjectSequence& sequence) {
  std::vector<ContentUse> uses;
  uses.reserve(sequence.sizes.size());
  for (const Bytes size : sequence.sizes) uses.push_back({.size = static_cast<double>(size.count)});
  return uses;
}

void count_use(ContentUse& use, bool write) {
  ++use.popularity;
  if (write) ++use.writes;
}

double rank_in_tier(Tier tier, const ContentUse& use, double h) {
  return tier == Tier::kDram ? hgreedy_dram_rank(use, h) : hgreedy_nvm_rank(use, h);
}

void count_served(TierTraffic& traffic, bool write, Bytes size) {
  ++(write ? traffic.writes : traffic.reads);
  (write ? traffic.written_bytes : traffic.read_bytes) += size;
}

class OnlineTiers {
 public:
  OnlineTiers(const ObjectSequence& sequence, TierOptions options)
      : sizes_(sequence.sizes),
        h_(options.h),
        uses_(unused_objects(sequence)),
        places_(sizes_.size()),
        stores_{Store{.capacity = options.dram}, Store{.capacity = options.nvm}} {}

  void serve(ObjectSequence::Request request) {
    const uint32_t object = request.object;
    const Tier before = places_[object].tier;
    count_use(uses_[object], request.write);
    places_[object].requested = true;

    leave(object);
    if (before == Tier::kDram || !admit(Tier::kDram, object)) {
      if (before == Tier::kDisk) {
        admit(Tier::kNvm, object);
      } else {
        enter(before, object);
      }
    }
    // A write goes straight to the object's new place. A read is served from the old one.
    const Tier after = places_[object].tier;
    count_served(usage_[raw(request.write ? after : before)], request.write, sizes_[object]);
    if (!request.write && after != before) usage_[raw(after)].moved_in += sizes_[object];
  }

  void reset() {
    for (uint32_t object = 0; object < sizes_.size(); ++object) {
      const Tier tier = places_[object].tier;
      leave(object);
      uses_[object].popularity /= 2;
      uses_[object].writes /= 2;
      if (tier != Tier::kDisk && places_[object].requested) enter(tier, object);
      places_[object].requested = false;
    }
  }

  [[nodiscard]] const TierUsage& usage() const { return usage_; }

 private:
  struct Place {
    Tier tier = Tier::kDisk;
    bool requested = false;  // Since the last reset.
    double rank = 0;
  };
  struct Store {
    Bytes capacity;
    Bytes used;
    std::set<std::pair<double, uint32_t>> by_rank;
  };

  /// Whether the object passes the threshold, and fits once objects of lower rank have left.
  [[nodiscard]] bool deserves(Tier tier, uint32_t object) const {
    const Store& store = stores_[raw(tier)];
    if (sizes_[object] > store.capacity) return false;
    if (store.by_rank.empty()) return true;
    const double rank = rank_in_tier(tier, uses_[object], h_);
    const double utilisation =
        static_cast<double>(store.used.count) / static_cast<double>(store.capacity.count);
    if (rank <= hgreedy_threshold(utilisation) * store.by_rank.begin()->first) return false;
    Bytes room = store.capacity - store.used;
    for (auto lowest = store.by_rank.begin(); room < sizes_[object]; ++lowest) {
      if (lowest->first >= rank) return false;
      room += sizes_[lowest->second];
    }
    return true;
  }

  bool admit(Tier tier, uint32_t object) {
    if (!deserves(tier, object)) return false;
    const Store& store = stores_[raw(tier)];
    while (store.used + sizes_[object] > store.capacity) {
      const uint32_t victim = store.by_rank.begin()->second;
      leave(victim);
      if (tier == Tier::kDram && admit(Tier::kNvm, victim)) {
        usage_[raw(Tier::kDram)].moved_out += sizes_[victim];
        usage_[raw(Tier::kNvm)].moved_in += sizes_[victim];
      }
    }
    enter(tier, object);
    return true;
  }

  void enter(Tier tier, uint32_t object) {
    Place& place = places_[object];
    place.tier = tier;
    place.rank = rank_in_tier(tier, uses_[object], h_);
    stores_[raw(tier)].by_rank.emplace(place.rank, object);
    stores_[raw(tier)].used += sizes_[object];
  }

  void leave(uint32_t object) {
    Place& place = places_[object];
    if (place.tier == Tier::kDisk) return;
    stores_[raw(place.tier)].by_rank.erase({place.rank, object});
    stores_[raw(place.tier)].used -= sizes_[object];
    place.tier = Tier::kDisk;
  }

  const std::vector<Bytes>& sizes_;
  double h_;
  std::vector<ContentUse> uses_;
  std::vector<Place> places_;
  std::array<Store, 2> stores_;
  TierUsage usage_;
};

}  // namespace

TierUsage run_hgreedy_online(const ObjectSequence& sequence, TierOptions options) {
  OnlineTiers tiers(sequence, options);
  uint64_t since_reset = 0;
  for (const ObjectSequence::Request request : sequence.requests) {
    tiers.serve(request);
    if (++since_reset == options.reset_requests) {
      tiers.reset();
      since_reset = 0;
    }
  }
  return tiers.usage();
}

TierUsage run_hgreedy_offline(const ObjectSequence& sequence, TierOptions options) {
  std::vector<ContentUse> uses = unused_objects(sequence);
  for (const auto& request : sequence.requests) count_use(uses[request.object], request.write);

  TierUsage usage;
  std::vector<Tier> tiers(uses.size(), Tier::kDisk);
  for (const Tier tier : {Tier::kDram, Tier::kNvm}) {
    std::vector<std::pair<double, uint32_t>> ranked;
    for (uint32_t object = 0; object < uses.size(); ++object) {
      if (tiers[object] != Tier::kDisk) continue;
      ranked.emplace_back(rank_in_tier(tier, uses[object], options.h), object);
    }
    std::ranges::sort(ranked, std::ranges::greater());
    const Bytes capacity = tier == Tier::kDram ? options.dram : options.nvm;
    Bytes& used = usage[raw(tier)].moved_in;
    for (const auto& [rank, object] : ranked) {
      if (used + sequence.sizes[object] > capacity) continue;
      used += sequence.sizes[object];
      tiers[object] = tier;
    }
  }
  for (const auto& [object, write] : sequence.requests) {
    count_served(usage[raw(tiers[object])], write, sequence.sizes[object]);
  }
  return usage;
}

}  // namespace tenure
