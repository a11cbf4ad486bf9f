// `tenure`: each block pays rent for its room and a price for its write, and is kept for as long
// as the disk time that its class can expect to save is worth more. See docs/reference/policies.md.

#include <algorithm>
#include <cmath>
#include <cstring>

#include "policies/online/container_ranking.h"
#include "policies/online/recipes.h"
#include "policies/online/tenure/read_around_planner.h"
#include "policies/online/tenure/reward_scale.h"
#include "policies/online/tenure/valuation.h"
#include "policies/online/tenure/write_price.h"

namespace tenure {
namespace {

struct TenureSettings {
  bool admission = true;
  bool grouping = true;
  bool copy_forward = true;
};

/// A LastAccess in 32 bits, for slots and tickets. 0 is an empty slot.
constexpr uint32_t pack(LastAccess last) {
  return (last.type.id + 1) << kStampBits | last.stamp % kStampRange;
}
constexpr LastAccess unpack(uint32_t packed) {
  return {.type = {(packed >> kStampBits) - 1}, .stamp = packed % kStampRange};
}

class TenurePolicy final : public Policy, public ReadAroundPolicy {
 public:
  TenurePolicy(const PolicyContext& context, TenureSettings settings)
      : shape_(context.shape),
        settings_(settings),
        streams_(stream_count(shape_, settings)),
        laps_per_access_(1 / static_cast<double>(shape_.slots())),
        classifier_(shape_),
        model_(shape_),
        planner_(shape_, classifier_),
        price_(context.budget, shape_.slots()),
        rewards_(shape_.slots()),
        classes_(AccessClass::kCount),
        slots_(shape_.slots()),
        live_(shape_.containers),
        ranking_(shape_.containers) {
    std::ranges::fill(classes_.span(), ClassState());
    refit_all();
  }

  static Bytes memory(const CacheShape& shape) {
    return {Classifier::memory(shape) + ReuseModel::memory(shape) +
            ReadAroundTrials::memory(shape) + sizeof(TenurePolicy) +
            AccessClass::kCount * sizeof(ClassState) +
            (shape.slots() + shape.containers) * sizeof(uint32_t) +
            ContainerRanking::memory(shape.containers)};
  }

  [[nodiscard]] uint32_t streams() const override { return streams_; }

  void expect(BlockKey key) const override {
    classifier_.prefetch(key);
    model_.prefetch(key);
  }

  Verdict admit(const Access& access) override {
    if (access.kind == Access::Kind::kPrefetch) {
      return {.store = true, .placement = placement_of({.type = kVouchedFor, .stamp = now_})};
    }
    tick();
    std::optional<LastAccess> cached;
    if (access.slot && slots_[raw(*access.slot)] != 0) cached = unpack(slots_[raw(*access.slot)]);
    const Classifier::Finding found = classifier_.classify(access, now_, cached);
    const LastAccess last = {.type = found.type, .stamp = now_};
    novelty_ +=
        ((last.type.frequency() == 0 ? 1 : 0) - novelty_) * std::min(8 * laps_per_access_, 1.0);
    const bool write = access.kind == Access::Kind::kWrite;
    const bool hit = cached && !write && !access.needs_disk;
    learn(access, found, hit && !cached->type.unread());
    if (hit && cached->type.unread()) classifier_.note_cached(access.key);
    const Valuation& value = current_value(last.type);

    if (hit) {
      demand_ += value.stay;
      slots_[raw(*access.slot)] = pack(last);
    } else if (access.storable) {
      ++run_.blocks;
      run_.worth += value.fresh_worth;
      run_.stay += value.stay;
    }
    return {.store = value.fresh_worth > price_.price() || stores_anything(),
            .placement = placement_of(last)};
  }

  std::optional<bool> admit_together() override {
    if (run_.blocks == 0) return std::nullopt;
    const Run run = std::exchange(run_, {});
    const bool wanted = run.worth > price_.price() * static_cast<float>(run.blocks);
    if (wanted) {
      demand_ += run.stay;
      price_.note_wanted(run.blocks);
    }
    return wanted || stores_anything();
  }

  ReadAroundPolicy* read_around_policy() override { return this; }

  void plan(const Miss& miss, const Holdings& holdings, ReadAroundPlan& plan) override {
    planner_.plan({miss, holdings, later_worth_, now_}, plan);
  }

  Verdict leaves(BlockKey key, ReadAroundPlan::Ticket ticket) override {
    const AccessClass type = ReadAroundPlanner::class_of(ticket);
    model_.begin_unread(key, type, now_);
    const Valuation& value = current_value(type);
    const float price = price_.unread_price();
    const bool wanted = value.fresh_worth > price;
    if (wanted) {
      demand_ += value.stay;
      price_.note_wanted(1);
    }
    return {.store = wanted || (stores_anything() && std::isfinite(price)),
            .placement = placement_of({.type = type, .stamp = now_})};
  }

  void placed(Slot slot, BlockKey key, Placement placement, Arrival arrival) override {
    if (arrival != Arrival::kRecovered && slot != just_emptied_) price_.note_written();
    just_emptied_.reset();
    if (arrival == Arrival::kAdmitted && vacated_ > 0) --vacated_;
    slots_[raw(slot)] = placement.ticket != 0 ? static_cast<uint32_t>(placement.ticket)
                                              : pack({.type = kVouchedFor, .stamp = now_});
    // At a start the history is empty.
    if (arrival != Arrival::kRecovered && !unpack(slots_[raw(slot)]).type.unread())
      classifier_.note_cached(key);
    ++live_[raw(shape_.container_of(slot))];
  }

  void removed(Slot slot, BlockKey key, Departure departure) override {
    if (departure == Departure::kOverwritten) just_emptied_ = slot;
    if (departure == Departure::kEvicted)
      classifier_.note_uncached(key, unpack(slots_[raw(slot)]), now_);
    if (departure == Departure::kDropped) vacated_ = std::min(vacated_ + 1, shape_.slots());
    slots_[raw(slot)] = 0;
    const ContainerId container = shape_.container_of(slot);
    if (--live_[raw(container)] == 0 && ranking_.contains(container)) rank(container);
  }

  void sealed(ContainerId container, Stream /*stream*/) override { rank(container); }

  ContainerId choose_victim() override {
    // Scores go stale as blocks age and are hit: renew a few in turn, and check the front runner.
    for (uint32_t i = 0; i < kRenewedPerVictim; ++i) {
      hand_ = (hand_ + 1) % shape_.containers;
      if (ranking_.contains(ContainerId{hand_})) rank(ContainerId{hand_});
    }
    ContainerId victim = ranking_.lowest();
    for (uint32_t i = 0; i < kFrontRunnersChecked; ++i) {
      rank(victim);
      if (std::exchange(victim, ranking_.lowest()) == victim) break;
    }
    ranking_.remove(victim);
    filled_ = true;
    return victim;
  }

  Verdict keep(Slot slot, BlockKey /*key*/) override {
    const uint32_t packed = slots_[raw(slot)];
    const bool copied = settings_.copy_forward && worth(packed) > price_.copy_price();
    if (!copied) {
      const double earning = std::min(worth(packed) / Valuation::kTrace, 1.0F);
      evicted_earning_ +=
          (earning - evicted_earning_) * std::min(kEvictedGain * laps_per_access_, 1.0);
    }
    return {.store = copied, .placement = placement_of(unpack(packed))};
  }

  [[nodiscard]] std::vector<std::byte> save() const override {
    std::vector<std::byte> state = model_.save();
    const std::array<double, 3> terms = {rent_, price_.price(), rewards_.hit_seconds()};
    const auto bytes = std::as_bytes(std::span(terms));
    state.insert(state.end(), bytes.begin(), bytes.end());
    return state;
  }

  void restore(std::span<const std::byte> state) override {
    std::array<double, 3> terms{};
    if (state.size() < sizeof(terms) ||
        !model_.restore(state.first(state.size() - sizeof(terms)))) {
      return;
    }
    std::memcpy(terms.data(), state.last(sizeof(terms)).data(), sizeof(terms));
    if (terms[0] >= kMinRent && terms[0] <= kMaxRent) rent_ = terms[0];
    price_.resume(terms[1]);
    rewards_.resume(terms[2]);
    refit_all();
  }

  [[nodiscard]] std::vector<PolicyGauge> gauges() const override {
    return {
        {"rent", "Hits that a block must earn per cache's worth of accesses to stay.", rent_},
        {"write_price", "Hits that a block must be worth to be written to flash.", price_.price()},
        {"hit_seconds", "Modelled disk time that an average hit saves: the unit of rent and price.",
         rewards_.hit_seconds()},
        {"read_around_price", "Seeks that a block must be expected to save to wait in RAM.",
         planner_.room_price()}};
  }

 private:
  struct ClassState {
    uint32_t accesses = 0;  ///< Since the last refit.
    uint32_t refitted_at = 0;
    Stream stream{};
    float reward = 1;  ///< A moving average over its own accesses.
    float reads_seen = 0;
    Valuation value;
  };

  /// The blocks of one step of a request that flash lacks.
  struct Run {
    uint32_t blocks = 0;
    float worth = 0;
    float stay = 0;
  };

  /// For blocks that were recovered or asked for, whose past is unknown.
  static constexpr AccessClass kVouchedFor = AccessClass::of(false, 2, 10);
  static constexpr double kMinRent = 1e-3;
  static constexpr double kMaxRent = 100;
  static constexpr double kEvictedGain = 8;
  static constexpr double kFloodNovelty = 0.6;
  static constexpr uint32_t kAdjustEvery = 128;
  static constexpr uint32_t kRenewedPerVictim = 6;
  static constexpr uint32_t kFrontRunnersChecked = 3;

  /// Each open container is half empty on average, so a small cache affords few.
  static uint32_t stream_count(const CacheShape& shape, TenureSettings settings) {
    if (!settings.grouping) return 1;
    return std::min(std::clamp(shape.containers / 24, 2U, 5U), shape.max_streams);
  }

  /// `kept` is for a hit on a block that an earlier access put on flash.
  void learn(const Access& access, const Classifier::Finding& found, bool kept) {
    const bool write = access.kind == Access::Kind::kWrite;
    if (access.position == 0) reward_ = rewards_.reward_for(access);
    float& usual = classes_[found.type.id].reward;
    usual += (reward_ - usual) / 16;
    model_.observe(access.key, found.type, !write || access.writes_back ? reward_ : 0, now_);
    price_.note_access(access.key, write);
    if (shape_.read_around_frames == 0) return;
    if (!kept) model_.end_unread(access.key, {write, reward_}, now_);
    if (!write) planner_.observe(access, found.past, kept);
  }

  [[nodiscard]] bool stores_anything() const {
    return !settings_.admission || (has_room() && price_.plentiful());
  }

  void tick() {
    laps_ += laps_per_access_;
    now_ = static_cast<uint32_t>(static_cast<uint64_t>(laps_ * kTicksPerLap));
    if (++accesses_ % kAdjustEvery != 0) return;
    price_.adjust();
    adjust_rent();
    value_unread();
    refit({static_cast<uint32_t>(accesses_ / kAdjustEvery % AccessClass::kCount)});
  }

  /// What a block would save on flash is a reason to fetch it only as far as that has been seen. A
  /// mere belief would have each miss of a new cache read as far as it may.
  void value_unread() {
    constexpr float kDoubt = 32;
    for (uint32_t detail = 0; detail < later_worth_.size(); ++detail) {
      const ClassState& state = classes_[AccessClass::of_unread(detail).id];
      const float trust = state.reads_seen / (state.reads_seen + kDoubt);
      later_worth_[detail] =
          std::max(trust * state.value.fresh_worth - price_.unread_price(), 0.0F) *
          static_cast<float>(rewards_.hit_seconds());
    }
  }

  /// By Little's law, the wanted blocks take up their rate of arrival times their stay. They cannot
  /// have all of the cache: expired blocks stay until their container goes. But they get most of it
  /// while what is evicted earns far less than the rent, as room is then not really that dear.
  void adjust_rent() {
    constexpr double kLeastShare = 0.2;
    constexpr double kMostShare = 0.9;
    constexpr double kGainPerLap = 0.5;
    const double share = std::lerp(kMostShare, kLeastShare, evicted_earning_);
    const double usable = std::max(1 - (1 + streams_ / 2.0) / shape_.containers, 0.25);
    const double load = std::exchange(demand_, 0) / kAdjustEvery / (share * usable);
    const double laps = std::min(kAdjustEvery * laps_per_access_, 0.25);
    rent_ = std::clamp(rent_ * std::exp(std::min(load - 1, 3.0) * laps * kGainPerLap), kMinRent,
                       kMaxRent);
  }

  /// Refits follow use, one class at a time: often for a busy class, and never for just a few
  /// accesses.
  const Valuation& current_value(AccessClass type) {
    ClassState& state = classes_[type.id];
    const bool stale = now_ - state.refitted_at > kTicksPerLap / 2;
    if (++state.accesses >= (stale ? 8 : 512)) refit(type);
    return state.value;
  }

  void refit(AccessClass type) {
    // A hit also saves the write that would bring the block back, where that would be made.
    ClassState& state = classes_[type.id];
    const Hazards hazards = model_.refit(type, state.reward, now_);
    state.value = value_class(hazards, static_cast<float>(rent_), price_.price() / 2);
    state.stream = stream_for(type, state.value);
    state.reads_seen = hazards.reads_seen;
    state.accesses = 0;
    state.refitted_at = now_;
  }

  void refit_all() {
    for (uint32_t id = 0; id < AccessClass::kCount; ++id) refit({id});
  }

  /// Streams divide the retentions from a quarter of a lap to 16 laps, on a logarithmic scale.
  /// Blocks that will soon be overwritten join the stream that fills slowest, where that is done in
  /// RAM.
  [[nodiscard]] Stream stream_for(AccessClass type, const Valuation& value) const {
    if (type.write() && streams_ > 2 && value.early_overwrite > 0.7F)
      return static_cast<Stream>(streams_ - 1);
    const float place = std::log2(std::max(4 * value.retention, 1.0F)) / 6;
    return static_cast<Stream>(
        std::min(static_cast<uint32_t>(place * static_cast<float>(streams_)), streams_ - 1));
  }

  [[nodiscard]] Placement placement_of(LastAccess last) const {
    return {.stream = classes_[last.type.id].stream, .ticket = pack(last)};
  }

  /// Whether a block would take nobody's place.
  [[nodiscard]] bool has_room() const { return !filled_ || vacated_ > 0; }

  [[nodiscard]] float worth(uint32_t packed) const {
    if (packed == 0) return 0;
    const LastAccess last = unpack(packed);
    return classes_[last.type.id].value.worth[age_bucket(ticks_since(last.stamp, now_))];
  }

  /// What the loss of its container would cost a block: its worth, or the price of a copy if that
  /// is less. Only part of a victim can be copied, so some of the excess counts too.
  [[nodiscard]] float stake(uint32_t packed) const {
    if (packed == 0) return 0;
    const float value = worth(packed);
    const float most = settings_.copy_forward ? price_.copy_price() : value;
    const float cost = std::min(value, most) + 0.1F * value;

    // It takes a lap or two to learn that a flood of new blocks is a scan, and by then it would
    // have emptied the cache. So in a flood new blocks displace each other, and not those seen
    // thrice.
    const LastAccess last = unpack(packed);
    if (last.type.frequency() == 0) {
      const bool suspect = !last.type.write() || last.type.scan();
      return suspect && novelty_ > kFloodNovelty ? 0.1F * cost : cost;
    }
    const bool proven =
        last.type.frequency() >= 2 && ticks_since(last.stamp, now_) < 16 * kTicksPerLap;
    return proven ? std::max(cost, 0.2F * price_.copy_price()) : cost;
  }

  /// Scores a container by the stakes of a sample of its slots.
  void rank(ContainerId container) {
    const uint32_t size = shape_.slots_per_container;
    const uint32_t stride = std::max(size / (size >= 256 ? 32 : 16), 1U);
    const size_t first = raw(shape_.first_slot(container));
    float cost = 0;
    for (size_t i = hash_to_index(random_(), stride); i < size; i += stride) {
      cost += stake(slots_[first + i]);
    }
    ranking_.set(container, live_[raw(container)] == 0 ? -1 : cost);
  }

  CacheShape shape_;
  TenureSettings settings_;
  uint32_t streams_;
  double laps_per_access_;
  Classifier classifier_;
  ReuseModel model_;
  ReadAroundPlanner planner_;
  WritePrice price_;
  RewardScale rewards_;
  LargeArray<ClassState> classes_;
  LargeArray<uint32_t> slots_;  ///< Each block's last access, packed.
  LargeArray<uint32_t> live_;   ///< By container.
  ContainerRanking ranking_;
  Random random_{1};
  uint64_t accesses_ = 0;
  double laps_ = 0;
  uint32_t now_ = 0;
  double rent_ = 0.05;
  double demand_ = 0;
  double evicted_earning_ = 0.5;  ///< What evicted blocks still earned, as a share of their rent.
  double novelty_ = 0;  ///< The share of the last eighth of a lap that went to new blocks.
  float reward_ = 1;    ///< For each block of the request under way.
  Run run_;
  std::array<float, AccessClass::kDetails> later_worth_{};  ///< See ReadAroundPlanner::Question.
  /// A block that is rewritten in RAM takes its own slot again.
  std::optional<Slot> just_emptied_;
  uint32_t hand_ = 0;
  bool filled_ = false;
  uint64_t vacated_ = 0;  ///< Slots that discards and detaches emptied, less admissions since.
};

}  // namespace

PolicyRecipe tenure_recipe(ParameterReader& parameters) {
  const TenureSettings settings = {.admission = parameters.flag("tenure.admission", true),
                                   .grouping = parameters.flag("tenure.grouping", true),
                                   .copy_forward = parameters.flag("tenure.copy_forward", true)};
  return {.name = "tenure",
          .make =
              [settings](const PolicyContext& context) {
                return std::make_unique<TenurePolicy>(context, settings);
              },
          .memory = TenurePolicy::memory,
          .reads_around = true};
}

}  // namespace tenure
