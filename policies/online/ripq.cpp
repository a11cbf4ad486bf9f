// `ripq`: segmented LRU on a queue of containers with a few insertion points, after Tang et al.'s
// RIPQ and its variant with overwrites, as Cheng et al. outline them.

#include <algorithm>
#include <array>

#include "policies/index_lists.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

/// Section 0 is the tail of the queue, where new blocks enter and victims leave. A hit moves a
/// block one section up, but only on paper: it is copied there when its container is reclaimed.
class RipqPolicy final : public Policy {
 public:
  RipqPolicy(CacheShape shape, uint32_t insertion_points)
      : shape_(shape),
        sections_(std::min(insertion_points, shape.max_streams)),
        promotions_(shape.slots()),
        live_(shape.containers),
        queue_(shape.containers, sections_ + 1) {}

  static Bytes memory(const CacheShape& shape) {
    return {shape.slots() * sizeof(Promotion) + shape.containers * sizeof(uint32_t) +
            IndexLists::memory(shape.containers)};
  }

  [[nodiscard]] uint32_t streams() const override { return sections_; }

  Verdict admit(const Access& access) override {
    const uint32_t section = access.slot ? section_of(*access.slot) : 0;
    if (access.slot && access.kind != Access::Kind::kWrite) promote(*access.slot, section);
    // An overwrite takes over the place of the version that it replaces.
    return {.store = true, .placement = {.stream = static_cast<Stream>(section)}};
  }

  void placed(Slot slot, BlockKey /*key*/, Placement placement, Arrival arrival) override {
    promotions_[raw(slot)] = {.written_in = raw(placement.stream)};
    ++live_[raw(shape_.container_of(slot))];
    // A copy was counted when it was promoted.
    if (arrival == Arrival::kAdmitted) ++pushed_[raw(placement.stream)];
  }

  void removed(Slot slot, BlockKey /*key*/, Departure /*departure*/) override {
    const uint32_t container = raw(shape_.container_of(slot));
    if (--live_[container] == 0 && queue_.contains(container)) queue_.push_back(dead(), container);
  }

  void sealed(ContainerId container, Stream stream) override {
    const uint32_t top = std::min<uint32_t>(raw(stream), sections_ - 1);
    queue_.push_back(live_[raw(container)] == 0 ? dead() : top, raw(container));
    for (uint32_t section = top; section > 0; --section) {
      if (queue_.size(section) < shape_.containers / sections_) break;
      if (!queue_.empty(section)) queue_.push_back(section - 1, queue_.front(section));
    }
  }

  ContainerId choose_victim() override {
    if (!queue_.empty(dead())) return ContainerId{queue_.pop_front(dead())};
    uint32_t section = 0;
    while (queue_.empty(section)) ++section;
    return ContainerId{queue_.pop_front(section)};
  }

  Verdict keep(Slot slot, BlockKey /*key*/) override {
    const std::optional<uint32_t> section = promoted_section(slot);
    return {.store = section.has_value(),
            .placement = {.stream = static_cast<Stream>(section.value_or(0))}};
  }

  [[nodiscard]] std::vector<PolicyGauge> gauges() const override {
    return {{"insertion_points", "Insertion points in use, which a small cache limits.",
             static_cast<double>(sections_)}};
  }

 private:
  struct Promotion {
    uint32_t pushed_before = 0;  ///< The section's entry in `pushed_` at the time.
    uint8_t section_plus_one = 0;
    uint8_t written_in = 0;
  };

  /// The list of containers that have no live block.
  [[nodiscard]] uint32_t dead() const { return sections_; }

  /// Where a promoted block has sunk to by now; nothing once it has passed the tail.
  [[nodiscard]] std::optional<uint32_t> promoted_section(Slot slot) const {
    const Promotion& promotion = promotions_[raw(slot)];
    if (promotion.section_plus_one == 0) return std::nullopt;
    const uint32_t section = promotion.section_plus_one - 1U;
    const uint32_t pushed = pushed_[section] - promotion.pushed_before;
    const uint64_t sunk = uint64_t{pushed} * sections_ / shape_.slots();
    if (sunk > section) return std::nullopt;
    return section - static_cast<uint32_t>(sunk);
  }

  [[nodiscard]] uint32_t section_of(Slot slot) const {
    const uint32_t physical =
        queue_.list_of(raw(shape_.container_of(slot))).value_or(promotions_[raw(slot)].written_in);
    return std::max(physical, promoted_section(slot).value_or(0));
  }

  void promote(Slot slot, uint32_t from) {
    const uint32_t section = std::min(from + 1, sections_ - 1);
    // A block that is already there only moves within the section.
    if (section != from) ++pushed_[section];
    promotions_[raw(slot)].pushed_before = pushed_[section];
    promotions_[raw(slot)].section_plus_one = static_cast<uint8_t>(section + 1);
  }

  CacheShape shape_;
  uint32_t sections_;
  LargeArray<Promotion> promotions_;  ///< By slot.
  LargeArray<uint32_t> live_;         ///< By container.
  IndexLists queue_;
  std::array<uint32_t, kMaxStreams> pushed_{};  ///< Blocks that have entered each section.
};

}  // namespace

PolicyRecipe ripq_recipe(ParameterReader& parameters) {
  const uint32_t points = parameters.whole_number("ripq.insertion_points", 8, {1, kMaxStreams});
  return {.name = "ripq",
          .make =
              [points](const PolicyContext& context) {
                return std::make_unique<RipqPolicy>(context.shape, points);
              },
          .memory = RipqPolicy::memory};
}

}  // namespace tenure
