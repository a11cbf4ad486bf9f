#include "policies/online/tenure/read_around_planner.h"

#include <algorithm>
#include <optional>
#include <utility>

namespace tenure {
namespace {

/// The search gives up once a read this many blocks shorter would have been better.
constexpr float kMostLoss = 24;
/// A block that is read anyway must be worth this share of its transfer to wait in RAM.
constexpr float kLeastWorth = 0.3F;
/// The longest gap that is read through to spare a seek, as a share of that seek. A network volume
/// charges its latency even then, so the bet is kept small.
constexpr float kLongestBridge = 0.25F;
/// After so many misses that fetched nothing, only trials are worth the processor's time.
constexpr uint64_t kMostFruitless = 256;

/// Finds the best length for one side of a read, as its blocks are judged in turn.
class Growth {
 public:
  /// A side of `gap` blocks joins the disk's last request, which saves the seek.
  Growth(float seek, float transfer, std::optional<uint32_t> gap)
      : seek_(seek), transfer_(transfer), gap_(gap), best_(gap == 0U ? seek : 0) {}

  [[nodiscard]] bool is_open() const {
    return best_ - gain_ < kMostLoss * transfer_ || blocks_ < gap_.value_or(0);
  }
  void add(float worth) {
    gain_ += worth - transfer_;
    const float total = gain_ + (++blocks_ == gap_ ? seek_ : 0);
    if (total <= best_) return;
    best_ = total;
    best_blocks_ = blocks_;
  }
  [[nodiscard]] uint32_t best_blocks() const { return best_blocks_; }

 private:
  float seek_;
  float transfer_;
  std::optional<uint32_t> gap_;
  float best_;
  float gain_ = 0;
  uint32_t blocks_ = 0;
  uint32_t best_blocks_ = 0;
};

}  // namespace

void ReadAroundPlanner::observe_need(const Access& access, Past past) {
  trials_.credit(trail_.latest(), access.key);
  if (!access.needs_disk) return;
  if (!std::exchange(missed_, true)) edges_[raw(Side::kBefore)] = past;
  edges_[raw(Side::kAfter)] = past;
}

uint32_t ReadAroundPlanner::reach(const Miss& miss, Side side) const {
  constexpr uint32_t kReachBefore = 64;
  const uint32_t most = frames_ / 2;  // Both sides must fit in RAM.
  if (side == Side::kBefore) return std::min({miss.room_before, kReachBefore, most});
  // What follows a read costs no seek on a disk that reads ahead by itself.
  return miss.cost.read_ahead > 0_B ? 0 : std::min(miss.room_after, most);
}

/// Returns the blocks that are to wait.
uint32_t ReadAroundPlanner::plan_side(const Question& question, Side side, ReadPattern pattern,
                                      ReadAroundTrials::Trial* trial, ReadAroundPlan::Side& plan) {
  using Ticket = ReadAroundPlan::Ticket;
  const Miss& miss = question.miss;
  const auto seek = static_cast<float>(to_seconds(miss.cost.latency));
  const auto transfer = static_cast<float>(miss.cost.transfer_seconds(blocks_to_bytes(1)));
  std::optional<uint32_t> gap;
  if (side == Side::kBefore && miss.gap) {
    // Within a run, the gap is what the cache served, and the bare disk would have read it too.
    const ReadTrail::Read& read = trail_.latest();
    const bool in_run = *miss.gap <= read.run_before + (miss.first.bits() - read.first);
    const float most = (in_run ? 1 : kLongestBridge) * seek;
    if (static_cast<float>(*miss.gap) * transfer < most) gap = miss.gap;
  }

  Growth growth(seek, transfer, gap);
  MissFeatures features(miss, side, trail_.latest(), pattern, edges_[raw(side)]);
  ReadAroundTrials::Flank* const flank = trial != nullptr ? &trial->flanks[raw(side)] : nullptr;
  const uint32_t judged = reach(miss, side);
  for (uint32_t i = 0; i < std::max(judged, gap.value_or(0)); ++i) {
    if (!growth.is_open() && flank == nullptr) break;
    const BlockKey key = beside(miss, side, i);
    ReadAroundTrials::Candidate candidate = {.lacked = i < judged && !question.holdings.holds(key)};
    float worth = 0;
    plan.tickets[i] = Ticket::kUnwanted;
    if (candidate.lacked) {
      const Past past = classifier_.past_of(key, question.now);
      candidate.features = features.describe(i, past);
      const float seeks = model_.predict(candidate.features);
      const uint32_t detail = features.unread_detail(past, seeks);
      worth = (seeks - room_price()) * seek + question.later_worth[detail];
      if (worth > kLeastWorth * transfer) plan.tickets[i] = static_cast<Ticket>(detail + 1);
    } else {
      features.skip();
    }
    if (growth.is_open()) growth.add(plan.tickets[i] == Ticket::kUnwanted ? 0 : worth);
    if (flank != nullptr) flank->candidates[flank->blocks++] = candidate;
  }

  plan.blocks = growth.best_blocks();
  uint32_t wanted = 0;
  for (uint32_t i = 0; i < plan.blocks; ++i) {
    if (plan.tickets[i] == Ticket::kUnwanted) continue;
    ++wanted;
    if (flank != nullptr) flank->candidates[i].fetched = true;
  }
  return wanted;
}

void ReadAroundPlanner::plan(const Question& question, ReadAroundPlan& plan) {
  // The disk has read this far by itself, and a read that began sooner could cost it a seek.
  const Bytes ahead = question.miss.cost.read_ahead;
  if (ahead > 0_B && trail_.follows_within(ahead.count / kBlockSize)) return;
  ReadAroundTrials::Trial* const trial = trials_.note_miss(question.miss);
  const ReadPattern pattern = trail_.pattern();
  uint64_t& fruitless = fruitless_[(pattern.step != 0 ? 2 : 0) + (edges_[0].known ? 1 : 0)];
  if (++fruitless > kMostFruitless && trial == nullptr && question.miss.gap.value_or(0) == 0)
    return;

  uint32_t wanted = plan_side(question, Side::kBefore, pattern, trial, plan.before);
  wanted += plan_side(question, Side::kAfter, pattern, trial, plan.after);
  trials_.note_fetched(wanted);
  if (wanted > 0) fruitless = 0;
}

}  // namespace tenure
