// `hgreedy`: H-Greedy (Sethi and Suri) over the DRAM tier and flash. A block has a rank for each,
// and lives in the faster tier whose lowest rank it beats.

#include <algorithm>
#include <array>

#include "policies/hgreedy_rank.h"
#include "policies/index_lists.h"
#include "policies/online/block_history.h"
#include "policies/online/container_ranking.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

struct HGreedySettings {
  double h = 0;
  double period = 0;  ///< Accesses between resets, as a multiple of the blocks in both tiers.
};

/// A block's counts as of one period. Zero bytes are a block that is absent or cold.
struct BlockUse {
  static constexpr uint32_t kMaxRequests = 15;
  static constexpr uint32_t kMaxWrites = 7;

  static BlockUse from_note(uint32_t note, uint32_t period) {
    return {static_cast<uint8_t>(note % (kMaxRequests + 1)),
            static_cast<uint8_t>(note / (kMaxRequests + 1)), static_cast<uint16_t>(period)};
  }
  [[nodiscard]] uint32_t note() const { return writes * (kMaxRequests + 1) + requests; }

  /// Each reset leaves a quarter, so that hot blocks can still be told from cold just after one.
  [[nodiscard]] BlockUse in_period(uint32_t now) const {
    const uint32_t shift = 2 * std::min<uint32_t>(static_cast<uint16_t>(now - period), 4);
    return {static_cast<uint8_t>(requests >> shift), static_cast<uint8_t>(writes >> shift),
            static_cast<uint16_t>(now)};
  }

  uint8_t requests = 0;
  uint8_t writes = 0;
  uint16_t period = 0;
};

class HGreedyPolicy final : public Policy {
 public:
  HGreedyPolicy(CacheShape shape, HGreedySettings settings)
      : shape_(shape),
        period_accesses_(std::max<uint64_t>(
            1, static_cast<uint64_t>(settings.period * static_cast<double>(blocks(shape))))),
        history_(kHistoryPerBlock * blocks(shape)),
        slots_(shape.slots()),
        ranking_(shape.containers),
        dram_(*this) {
    for (uint32_t note = 0; note < BlockHistory::kNoteRange; ++note) {
      const BlockUse counts = BlockUse::from_note(note, 0);
      const ContentUse use = {.popularity = static_cast<double>(counts.requests),
                              .writes = static_cast<double>(counts.writes)};
      ranks_[note] = {.dram = hgreedy_dram_rank(use, settings.h),
                      .flash = hgreedy_nvm_rank(use, settings.h)};
    }
    for (Ranks& ranks : ranks_) {
      ranks.dram_order = static_cast<uint32_t>(std::ranges::count_if(
          ranks_, [&ranks](const Ranks& other) { return other.dram < ranks.dram; }));
    }
  }

  static Bytes memory(const CacheShape& shape) {
    return {BlockHistory::memory(kHistoryPerBlock * blocks(shape)) +
            blocks(shape) * sizeof(BlockUse) + IndexLists::memory(shape.dram_frames) +
            ContainerRanking::memory(shape.containers)};
  }

  [[nodiscard]] uint32_t streams() const override { return std::min(2U, shape_.max_streams); }

  Verdict admit(const Access& access) override {
    period_ = static_cast<uint32_t>(++accesses_ / period_accesses_);
    if (accesses_ % kRankEvery == 0) rank_next();
    const BlockUse use = recall(access.key, access.kind);
    if (access.slot) slots_[raw(*access.slot)] = use;
    const bool to_dram = dram_.consider(access, use);
    return {.store = !to_dram && flash_takes(use), .placement = placement_of(use)};
  }

  void placed(Slot slot, BlockKey /*key*/, Placement placement, Arrival arrival) override {
    const auto note = static_cast<uint32_t>(placement.ticket);
    slots_[raw(slot)] = BlockUse::from_note(arrival == Arrival::kRecovered ? 1 : note, period_);
  }
  void removed(Slot slot, BlockKey /*key*/, Departure /*departure*/) override {
    slots_[raw(slot)] = {};
  }

  void sealed(ContainerId container, Stream /*stream*/) override {
    rank(container);
    ++sealed_;
  }

  ContainerId choose_victim() override {
    rank(ranking_.lowest());
    const ContainerId victim = ranking_.lowest();
    ranking_.remove(victim);
    --sealed_;
    return victim;
  }

  Verdict keep(Slot slot, BlockKey /*key*/) override {
    const BlockUse use = slots_[raw(slot)].in_period(period_);
    return {
        .store = use.requests > 1 && ranks_of(use).flash > 2 * std::max(lowest_flash_rank_, 1.0),
        .placement = placement_of(use)};
  }

  DramPolicy* dram_policy() override { return &dram_; }

  [[nodiscard]] std::vector<PolicyGauge> gauges() const override {
    return {{"dram_admission_rank", "The rank to beat for the DRAM tier.", dram_.rank_to_beat()},
            {"flash_admission_rank", "The rank to beat for flash.", flash_rank_to_beat()},
            {"resets", "Resets of the request and write counts.", static_cast<double>(period_)}};
  }

 private:
  struct Ranks {
    double dram = 0;
    double flash = 0;
    uint32_t dram_order = 0;  ///< How many of the possible DRAM ranks are lower.
  };

  /// Frames wait in one queue for each rank.
  class Dram final : public DramPolicy {
   public:
    explicit Dram(HGreedyPolicy& owner)
        : owner_(owner),
          frames_(owner.shape_.dram_frames),
          by_rank_(owner.shape_.dram_frames, BlockHistory::kNoteRange) {}

    bool consider(const Access& access, BlockUse use) {
      if (frames_.size() == 0) return false;
      // Resets reach the queues a frame at a time.
      hand_ = hand_ + 1 == frames_.size() ? 0 : hand_ + 1;
      if (by_rank_.contains(hand_) && frames_[hand_].period != use.period) {
        file(hand_, frames_[hand_].in_period(owner_.period_));
      }
      if (access.frame) file(raw(*access.frame), use);
      wanted_ = access.frame || owner_.ranks_of(use).dram > rank_to_beat();
      return wanted_;
    }

    [[nodiscard]] double rank_to_beat() const {
      if (used_ == 0) return 0;
      const double utilisation = static_cast<double>(used_) / static_cast<double>(frames_.size());
      return hgreedy_threshold(utilisation) * owner_.ranks_of(frames_[lowest()]).dram;
    }

    bool wants(const Access& /*access*/) override { return wanted_; }
    [[nodiscard]] bool exclusive() const override { return true; }

    std::optional<Eviction> evict(uint32_t free_frames) override {
      if (free_frames > 0 || used_ == 0) return std::nullopt;
      Eviction eviction = {.frame = Frame{lowest()}};
      const BlockUse use = frames_[raw(eviction.frame)].in_period(owner_.period_);
      if (owner_.flash_takes(use)) eviction.demote = owner_.placement_of(use);
      return eviction;
    }

    void placed(Frame frame, BlockKey key) override {
      file(raw(frame), owner_.recall(key, std::nullopt));
      ++used_;
    }
    void removed(Frame frame, BlockKey /*key*/) override {
      by_rank_.remove(raw(frame));
      --used_;
    }

   private:
    void file(uint32_t frame, BlockUse use) {
      frames_[frame] = use;
      by_rank_.push_back(owner_.ranks_of(use).dram_order, frame);
    }
    [[nodiscard]] uint32_t lowest() const {
      uint32_t order = 0;
      while (by_rank_.empty(order)) ++order;
      return by_rank_.front(order);
    }

    HGreedyPolicy& owner_;
    LargeArray<BlockUse> frames_;
    IndexLists by_rank_;
    uint32_t used_ = 0;
    uint32_t hand_ = 0;
    bool wanted_ = false;
  };

  static constexpr uint64_t kHistoryPerBlock = 3;
  static constexpr uint32_t kRankEvery = 16;
  static constexpr uint32_t kRankedSlots = 16;

  static uint64_t blocks(const CacheShape& shape) { return shape.slots() + shape.dram_frames; }

  [[nodiscard]] const Ranks& ranks_of(BlockUse use) const { return ranks_[use.note()]; }

  /// The block's counts, after one more access if there is one.
  BlockUse recall(BlockKey key, std::optional<Access::Kind> access) {
    // Finer than periods, so that the history forgets the oldest first.
    constexpr uint64_t kSteps = 64;
    const uint64_t step = accesses_ * kSteps / period_accesses_;
    BlockHistory::Record record = history_.visit(key, static_cast<uint32_t>(step));
    const auto then = static_cast<uint32_t>((step - record.age()) / kSteps);
    BlockUse use = BlockUse::from_note(record.note(), then).in_period(period_);
    if (access && use.requests < BlockUse::kMaxRequests) ++use.requests;
    if (access == Access::Kind::kWrite && use.writes < BlockUse::kMaxWrites) ++use.writes;
    record.update(use.note());
    return use;
  }

  [[nodiscard]] double flash_rank_to_beat() const {
    return hgreedy_threshold(static_cast<double>(sealed_) / shape_.containers) * lowest_flash_rank_;
  }
  [[nodiscard]] bool flash_takes(BlockUse use) const {
    return ranks_of(use).flash > flash_rank_to_beat();
  }
  [[nodiscard]] Placement placement_of(BlockUse use) const {
    return {.stream = static_cast<Stream>(ranks_of(use).flash > 2 ? streams() - 1 : 0),
            .ticket = use.note()};
  }

  /// Scores a container by the mean rank of a sample of its slots. Returns that of the warm blocks
  /// among them, or the rank of one request if there are none.
  double rank(ContainerId container) {
    const uint32_t stride = std::max(shape_.slots_per_container / kRankedSlots, 1U);
    const size_t first = raw(shape_.first_slot(container));
    double sum = 0;
    uint32_t slots = 0;
    uint32_t warm = 0;
    for (size_t i = random_.below(stride); i < shape_.slots_per_container; i += stride, ++slots) {
      const BlockUse use = slots_[first + i].in_period(period_);
      sum += ranks_of(use).flash;
      if (use.requests > 0) ++warm;
    }
    ranking_.set(container, sum / slots);
    return warm == 0 ? 1 : sum / warm;
  }

  void rank_next() {
    hand_ = (hand_ + 1) % shape_.containers;
    if (ranking_.contains(ContainerId{hand_})) rank(ContainerId{hand_});
    if (accesses_ % (8 * kRankEvery) == 0 && !ranking_.empty()) {
      lowest_flash_rank_ = rank(ranking_.lowest());
    }
  }

  CacheShape shape_;
  uint64_t period_accesses_;
  std::array<Ranks, BlockHistory::kNoteRange> ranks_{};  ///< By BlockUse::note().
  BlockHistory history_;
  LargeArray<BlockUse> slots_;
  ContainerRanking ranking_;
  Dram dram_;
  Random random_{1};
  uint64_t accesses_ = 0;
  uint32_t period_ = 0;
  uint32_t hand_ = 0;
  uint32_t sealed_ = 0;
  double lowest_flash_rank_ = 0;
};

}  // namespace

PolicyRecipe hgreedy_recipe(ParameterReader& parameters) {
  const HGreedySettings settings = {.h = parameters.number("hgreedy.h", 1, {0, 16}),
                                    .period = parameters.number("hgreedy.period", 8, {0.1, 1e4})};
  return {.name = "hgreedy",
          .make =
              [settings](const PolicyContext& context) {
                return std::make_unique<HGreedyPolicy>(context.shape, settings);
              },
          .memory = HGreedyPolicy::memory};
}

}  // namespace tenure
