// `pannier`: after Li, Shilane, Douglis and Wallace's Pannier, as Cheng et al. outline it. The
// parameters are our own. Time is counted in containers sealed.

#include <algorithm>

#include "policies/index_lists.h"
#include "policies/online/block_history.h"
#include "policies/online/container_ranking.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

struct PannierSettings {
  double protected_share = 0;
  double survival = 0;  ///< In fills of the whole cache.
};

class PannierPolicy final : public Policy {
 public:
  PannierPolicy(const PolicyContext& context, PannierSettings settings)
      : shape_(context.shape),
        budget_(context.budget),
        settings_(settings),
        ghosts_(kGhostsPerSlot * shape_.slots()),
        reads_(shape_.slots()),
        containers_(shape_.containers),
        segments_(shape_.containers, 2),
        survival_queue_(shape_.containers) {}

  static Bytes memory(const CacheShape& shape) {
    return {BlockHistory::memory(kGhostsPerSlot * shape.slots()) + shape.slots() +
            shape.containers * sizeof(Contents) + IndexLists::memory(shape.containers) +
            ContainerRanking::memory(shape.containers)};
  }

  [[nodiscard]] uint32_t streams() const override { return std::min(2U, shape_.max_streams); }

  Verdict admit(const Access& access) override {
    const bool read = access.kind != Access::Kind::kWrite;
    const auto step = static_cast<uint32_t>(++accesses_ * 64 / shape_.slots());
    BlockHistory::Record ghost = ghosts_.visit(access.key, step);
    const uint32_t earlier_reads = ghost.note();
    ghost.update(std::min(earlier_reads + (read ? 1 : 0), kMaxReads));
    if (read && access.slot) note_hit(*access.slot);
    return {.store = earlier_reads >= throttle_step(),
            .placement = {.stream = stream(earlier_reads >= kHotReads)}};
  }

  void placed(Slot slot, BlockKey /*key*/, Placement placement, Arrival /*arrival*/) override {
    reads_[raw(slot)] = static_cast<uint8_t>(placement.ticket);
    Contents& contents = containers_[raw(shape_.container_of(slot))];
    ++contents.live;
    if (placement.ticket > 0) ++contents.read;
  }

  void removed(Slot slot, BlockKey /*key*/, Departure /*departure*/) override {
    const ContainerId container = shape_.container_of(slot);
    --containers_[raw(container)].live;
    if (reads_[raw(slot)] > 0) --containers_[raw(container)].read;
    if (segments_.contains(raw(container))) set_survival(container);
  }

  void sealed(ContainerId container, Stream stream) override {
    containers_[raw(container)].sealed_at = ++clock_;
    enter(raw(stream) == 1 ? kProtected : kProbation, container);
    set_survival(container);
  }

  ContainerId choose_victim() override {
    ContainerId victim = survival_queue_.lowest();
    if (survival_queue_.score(victim) <= static_cast<double>(clock_)) {
      ++outlived_;
    } else {
      victim = ContainerId{segments_.front(segments_.empty(kProbation) ? kProtected : kProbation)};
    }
    segments_.remove(raw(victim));
    survival_queue_.remove(victim);
    return victim;
  }

  /// The count is halved at each move, so a block that is no longer read leaves in the end.
  Verdict keep(Slot slot, BlockKey /*key*/) override {
    const uint32_t reads = reads_[raw(slot)];
    return {.store = reads > throttle_step(),
            .placement = {.stream = stream(reads >= kHotReads), .ticket = reads / 2}};
  }

  [[nodiscard]] std::vector<PolicyGauge> gauges() const override {
    return {{"throttle_step", "Earlier reads that a block needs to be admitted.",
             static_cast<double>(throttle_step())},
            {"protected_containers", "Containers in the protected segment.",
             static_cast<double>(segments_.size(kProtected))},
            {"survival_reclaims", "Containers reclaimed because their survival time ended.",
             static_cast<double>(outlived_)}};
  }

 private:
  struct Contents {
    uint64_t sealed_at = 0;
    uint32_t live = 0;
    uint32_t read = 0;  ///< Live blocks whose read count is not 0.
  };

  static constexpr uint64_t kGhostsPerSlot = 3;
  static constexpr uint32_t kMaxReads = 7;
  static constexpr uint32_t kHotReads = 2;
  static constexpr uint32_t kProbation = 0;
  static constexpr uint32_t kProtected = 1;

  [[nodiscard]] Stream stream(bool hot) const {
    return static_cast<Stream>(hot ? streams() - 1 : 0);
  }

  /// From 0 to 3: each halving of the credit asks one more read of a block.
  [[nodiscard]] uint32_t throttle_step() const {
    if (!budget_.limited()) return 0;
    uint32_t step = 0;
    for (double credit = budget_.burst() / 32; step < 3 && budget_.balance() < credit;
         credit /= 2) {
      ++step;
    }
    return step;
  }

  void note_hit(Slot slot) {
    const ContainerId container = shape_.container_of(slot);
    uint8_t& reads = reads_[raw(slot)];
    const bool first = reads == 0;
    if (reads < kMaxReads) ++reads;
    if (first) ++containers_[raw(container)].read;
    if (!segments_.contains(raw(container))) return;
    enter(kProtected, container);
    if (first) set_survival(container);
  }

  void enter(uint32_t segment, ContainerId container) {
    segments_.push_back(segment, raw(container));
    if (segments_.size(kProtected) > settings_.protected_share * shape_.containers) {
      segments_.push_back(kProbation, segments_.front(kProtected));
    }
  }

  /// A few hot blocks keep a whole container in the protected segment. Its survival time ends that:
  /// it is longer the more of its blocks are read, and shorter the more are overwritten.
  void set_survival(ContainerId container) {
    const Contents& contents = containers_[raw(container)];
    const double size = shape_.slots_per_container;
    const double fills = settings_.survival * contents.live / (size - 0.9 * contents.read);
    survival_queue_.set(container,
                        static_cast<double>(contents.sealed_at) + fills * shape_.containers);
  }

  CacheShape shape_;
  const WriteBudget& budget_;
  PannierSettings settings_;
  BlockHistory ghosts_;
  LargeArray<uint8_t> reads_;  ///< By slot.
  LargeArray<Contents> containers_;
  IndexLists segments_;
  ContainerRanking survival_queue_;
  uint64_t accesses_ = 0;
  uint64_t clock_ = 0;
  uint64_t outlived_ = 0;
};

}  // namespace

PolicyRecipe pannier_recipe(ParameterReader& parameters) {
  const PannierSettings settings = {
      .protected_share = parameters.number("pannier.protected_share", 0.7, {0, 0.95}),
      .survival = parameters.number("pannier.survival", 1, {0.01, 1000})};
  return {.name = "pannier",
          .make =
              [settings](const PolicyContext& context) {
                return std::make_unique<PannierPolicy>(context, settings);
              },
          .memory = PannierPolicy::memory};
}

}  // namespace tenure
