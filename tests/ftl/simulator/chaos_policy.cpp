#include "tests/ftl/simulator/chaos_policy.h"

#include <algorithm>
#include <utility>

#include "base/random.h"
#include "base/result.h"

namespace tenure::testing {
namespace {

class ChaosDram final : public DramPolicy {
 public:
  ChaosDram(Random& random, uint32_t streams)
      : random_(random), streams_(streams), exclusive_(random.chance(0.5)) {}

  bool wants(const Access& /*access*/) override { return random_.chance(0.6); }
  [[nodiscard]] bool exclusive() const override { return exclusive_; }
  std::optional<Eviction> evict(uint32_t free_frames) override {
    if (frames_.empty() || !random_.chance(free_frames == 0 ? 0.9 : 0.05)) return std::nullopt;
    Eviction eviction{frames_[random_.below(frames_.size())]};
    if (random_.chance(0.5))
      eviction.demote = Placement{static_cast<Stream>(random_.below(streams_))};
    return eviction;
  }
  void placed(Frame frame, BlockKey /*key*/) override { frames_.push_back(frame); }
  void removed(Frame frame, BlockKey /*key*/) override {
    TENURE_CHECK(std::erase(frames_, frame) == 1);
  }

 private:
  Random& random_;
  uint32_t streams_;
  bool exclusive_;
  std::vector<Frame> frames_;
};

class ChaosPolicy final : public Policy, public ReadAroundPolicy {
 public:
  ChaosPolicy(const CacheShape& shape, uint64_t seed, std::function<void(ContainerId)> on_victim)
      : random_(seed),
        streams_(shape.max_streams),
        admit_chance_(0.5 + random_.fraction()),
        keep_chance_(random_.fraction() * random_.fraction()),
        on_victim_(std::move(on_victim)),
        held_(shape.slots()),
        dram_(random_, streams_) {}

  [[nodiscard]] uint32_t streams() const override { return streams_; }
  Verdict admit(const Access& access) override {
    TENURE_CHECK(!access.slot || held_[raw(*access.slot)] == access.key);
    return verdict(admit_chance_);
  }
  std::optional<bool> admit_together() override {
    return random_.chance(0.1) ? std::optional(random_.chance(admit_chance_)) : std::nullopt;
  }
  ReadAroundPolicy* read_around_policy() override { return this; }
  // It asks even for blocks that the cache holds.
  void plan(const Miss& miss, const Holdings& /*holdings*/, ReadAroundPlan& plan) override {
    for (const auto& [side, room] :
         {std::pair(&plan.before, miss.room_before), std::pair(&plan.after, miss.room_after)}) {
      side->blocks = std::min(room, static_cast<uint32_t>(random_.below(6)));
      if (side == &plan.before && miss.gap && random_.chance(0.3)) side->blocks = *miss.gap;
      for (uint32_t i = 0; i < side->blocks; ++i) {
        side->tickets[i] = static_cast<ReadAroundPlan::Ticket>(i < 8 ? random_.below(4) : 0);
      }
    }
  }
  Verdict leaves(BlockKey /*key*/, ReadAroundPlan::Ticket ticket) override {
    TENURE_CHECK(ticket != ReadAroundPlan::Ticket::kUnwanted);
    return verdict(admit_chance_ / 2);
  }
  void placed(Slot slot, BlockKey key, Placement /*placement*/, Arrival /*arrival*/) override {
    TENURE_CHECK(!std::exchange(held_[raw(slot)], key));
  }
  void removed(Slot slot, BlockKey key, Departure /*departure*/) override {
    TENURE_CHECK(std::exchange(held_[raw(slot)], std::nullopt) == key);
  }
  void sealed(ContainerId container, Stream /*stream*/) override {
    TENURE_CHECK(std::ranges::count(candidates_, container) == 0);
    candidates_.push_back(container);
  }
  ContainerId choose_victim() override {
    TENURE_CHECK(!candidates_.empty());
    const ContainerId victim = candidates_[random_.below(candidates_.size())];
    std::erase(candidates_, victim);
    if (on_victim_) on_victim_(victim);
    return victim;
  }
  Verdict keep(Slot slot, BlockKey key) override {
    TENURE_CHECK(held_[raw(slot)] == key);
    return verdict(keep_chance_);
  }
  std::optional<ContainerId> expire() override {
    if (!random_.chance(0.02)) return std::nullopt;
    return choose_victim();
  }
  DramPolicy* dram_policy() override { return &dram_; }
  [[nodiscard]] std::vector<std::byte> save() const override {
    return std::vector<std::byte>(static_cast<size_t>(keep_chance_ * 8000), std::byte{7});
  }
  void restore(std::span<const std::byte> state) override {
    TENURE_CHECK(std::ranges::count(state, std::byte{7}) == std::ssize(state));
  }

 private:
  Verdict verdict(double chance) {
    return {random_.chance(chance), {static_cast<Stream>(random_.below(streams_))}};
  }

  Random random_;
  uint32_t streams_;
  double admit_chance_;
  double keep_chance_;
  std::function<void(ContainerId)> on_victim_;
  std::vector<std::optional<BlockKey>> held_;
  std::vector<ContainerId> candidates_;
  ChaosDram dram_;
};

}  // namespace

PolicyRecipe chaos_policy(uint64_t seed, std::function<void(ContainerId)> on_victim) {
  return {.name = "chaos",
          .make =
              [seed, on_victim = std::move(on_victim)](const PolicyContext& context) {
                return std::make_unique<ChaosPolicy>(context.shape, seed, on_victim);
              },
          .memory = [](const CacheShape& shape) { return Bytes{shape.slots() * 16}; },
          .reads_around = true};
}

}  // namespace tenure::testing
