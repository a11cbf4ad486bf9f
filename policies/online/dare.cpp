// `dare`: DARE-Delta. Each block is written with a retention, chosen for the least modelled damage
// that still meets a miss target. Time is in laps: as many block reads as the cache has slots.

#include <algorithm>
#include <cmath>

#include "policies/online/container_ranking.h"
#include "policies/online/dare_planner.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

class DarePolicy final : public Policy {
 public:
  DarePolicy(CacheShape shape, const DareSettings& settings)
      : shape_(shape),
        streams_(std::min(std::clamp(shape.containers / 12, 2U, 6U), shape.max_streams)),
        planner_(shape.slots(), settings),
        values_(shape.slots()),
        containers_(shape.containers),
        by_value_(shape.containers),
        by_expiry_(shape.containers) {}

  static Bytes memory(const CacheShape& shape) {
    return {DarePlanner::memory(shape.slots()) + shape.slots() * sizeof(float) +
            shape.containers * sizeof(Contents) + 2 * ContainerRanking::memory(shape.containers)};
  }

  [[nodiscard]] uint32_t streams() const override { return streams_; }

  Verdict admit(const Access& access) override {
    const DarePlanner::Terms& terms = planner_.observe(access);
    if (access.slot && access.kind != Access::Kind::kWrite) {
      set_value(*access.slot, terms.value);
      return {};
    }
    const double retention =
        std::min(-std::log1p(-random_.fraction()) * terms.mean_retention, kLongestRetention);
    // Nothing can leave sooner than its container fills.
    const bool lasts = retention * shape_.containers >= 1;
    const bool least_valuable = is_full() && terms.value <= mean_value(by_value_.lowest());
    return {.store = lasts && !least_valuable,
            .placement = {.stream = stream_for(retention),
                          .ticket = std::bit_cast<uint64_t>(
                              Ticket{terms.value, static_cast<float>(retention)})}};
  }

  void placed(Slot slot, BlockKey /*key*/, Placement placement, Arrival arrival) override {
    auto ticket = std::bit_cast<Ticket>(placement.ticket);
    if (arrival == Arrival::kRecovered) {
      ticket = {.value = 1, .retention = kRecoveredRetention};
    } else {
      planner_.note_write(ticket.retention);
    }
    Contents& contents = containers_[raw(shape_.container_of(slot))];
    ++contents.live;
    planner_.note_cached(1);
    contents.expiry = std::max(contents.expiry, planner_.now() + ticket.retention);
    set_value(slot, ticket.value);
  }

  void removed(Slot slot, BlockKey /*key*/, Departure /*departure*/) override {
    set_value(slot, 0);
    planner_.note_cached(-1);
    const ContainerId container = shape_.container_of(slot);
    if (--containers_[raw(container)].live > 0) return;
    containers_[raw(container)] = {};
    if (by_expiry_.contains(container)) by_expiry_.set(container, 0);
  }

  void sealed(ContainerId container, Stream /*stream*/) override {
    by_value_.set(container, containers_[raw(container)].value);
    by_expiry_.set(container, containers_[raw(container)].expiry);
    ++sealed_;
  }

  ContainerId choose_victim() override {
    if (const std::optional<ContainerId> expired = expire()) return *expired;
    planner_.note_eviction();
    sealed_when_full_ = sealed_;
    return take(by_value_.lowest());
  }

  /// A block is written once. The placement serves those that the engine has to move.
  Verdict keep(Slot slot, BlockKey /*key*/) override {
    const Ticket ticket = {.value = values_[raw(slot)], .retention = kRecoveredRetention};
    return {.placement = {.stream = stream_for(ticket.retention),
                          .ticket = std::bit_cast<uint64_t>(ticket)}};
  }

  std::optional<ContainerId> expire() override {
    if (!has_expired()) return std::nullopt;
    return take(by_expiry_.lowest());
  }

  [[nodiscard]] std::vector<std::byte> save() const override { return planner_.save(); }
  void restore(std::span<const std::byte> state) override { planner_.restore(state); }
  [[nodiscard]] std::vector<PolicyGauge> gauges() const override { return planner_.gauges(); }

 private:
  struct Ticket {
    float value = 0;
    float retention = 0;
  };
  struct Contents {
    double value = 0;
    double expiry = 0;  ///< Of the block that is to last longest.
    uint32_t live = 0;
  };

  static constexpr double kLongestRetention = 4 * DarePlanner::kLongestMeanRetention;
  static constexpr float kRecoveredRetention = 4;

  /// Each stream takes retentions three times as long as the one before.
  [[nodiscard]] Stream stream_for(double retention) const {
    uint32_t stream = streams_ - 1;
    for (double shortest = planner_.longest_mean_retention() / 2;
         stream > 0 && retention < shortest; shortest /= 3) {
      --stream;
    }
    return static_cast<Stream>(stream);
  }

  [[nodiscard]] bool has_expired() const {
    return !by_expiry_.empty() && by_expiry_.score(by_expiry_.lowest()) <= planner_.now();
  }

  /// Whether a new container would cost an eviction.
  [[nodiscard]] bool is_full() const {
    return sealed_ + 1 >= sealed_when_full_ && !by_value_.empty() && !has_expired();
  }

  [[nodiscard]] double mean_value(ContainerId container) const {
    return containers_[raw(container)].value / shape_.slots_per_container;
  }

  void set_value(Slot slot, float value) {
    const ContainerId container = shape_.container_of(slot);
    double& sum = containers_[raw(container)].value;
    sum += double{value} - std::exchange(values_[raw(slot)], value);
    if (by_value_.contains(container)) by_value_.set(container, sum);
  }

  ContainerId take(ContainerId container) {
    by_value_.remove(container);
    by_expiry_.remove(container);
    --sealed_;
    return container;
  }

  CacheShape shape_;
  uint32_t streams_;
  DarePlanner planner_;
  LargeArray<float> values_;  ///< By slot: p times c.
  LargeArray<Contents> containers_;
  ContainerRanking by_value_;
  ContainerRanking by_expiry_;
  Random random_{1};
  uint32_t sealed_ = 0;
  uint32_t sealed_when_full_ = UINT32_MAX;
};

}  // namespace

PolicyRecipe dare_recipe(ParameterReader& parameters) {
  const DareSettings settings = {
      .delta = parameters.number("dare.delta", 0.3, {0.001, 1}),
      .damage = DamagePolynomial(parameters.numbers("dare.damage", {0, 1}, {0, 1e6}))};
  return {.name = "dare",
          .make =
              [settings](const PolicyContext& context) {
                return std::make_unique<DarePolicy>(context.shape, settings);
              },
          .memory = DarePolicy::memory};
}

}  // namespace tenure
