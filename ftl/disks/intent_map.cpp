#include "ftl/disks/intent_map.h"

#include <algorithm>
#include <bit>

namespace tenure {
namespace {

/// Shares of the cached blocks that each kind of mark may put in doubt. Together they stay below a
/// tenth.
constexpr uint64_t kPaidShare = 20;
constexpr uint64_t kUnpaidShare = 40;
/// A longer range marks regions.
constexpr uint64_t kLongestMark = uint64_t{1} << 31U;

uint64_t blocks_in(Bytes size) { return (size.count + kBlockSize - 1) / kBlockSize; }

}  // namespace

IntentMap::Writing::Writing(IntentMap& map, BlockRange range)
    : map_(map), range_(range), marked_at_(map.mark(range)) {
  map_.writings_.push_back(*this);
}

IntentMap::Writing::~Writing() {
  map_.touch(range_);
  map_.writings_.erase(map_.writings_.iterator_to(*this));
}

// Recovery must not trust an outdated copy. Either a durable Drop record or a durable mark prevents
// that, so the earlier of the two is enough.
LogPosition IntentMap::Writing::must_be_durable(uint64_t cached_blocks) {
  if (map_.journal_.is_durable(marked_at_)) return marked_at_;
  const LogPosition position = std::min(marked_at_, map_.last_drop(range_));
  if (!map_.journal_.is_durable(position)) map_.pay_for(range_, cached_blocks);
  return position;
}

// Each checkpoint logs all marks in one burst, which the log must have room for.
IntentMap::IntentMap(Context& context, Journal& journal, const VolumeRecord& record)
    : context_(context),
      journal_(journal),
      volume_(record.id),
      blocks_(blocks_in(record.size)),
      shift_(intent_region_shift(record.size)),
      most_marks_(std::min<uint64_t>(16384, context.shape.slots() / 4)),
      regions_(record.intents),
      drops_(std::bit_ceil(std::clamp<uint64_t>(context.shape.slots() / 4, 64, 8192))) {}

void IntentMap::recover(const MarkedRanges& marks) {
  for (const auto& [begin, end] : marks.ranges()) {
    const BlockKey first = BlockKey::from_bits(begin);
    if (first.volume() != volume_) continue;
    marks_[first.block()] = {.count = static_cast<uint32_t>(end - begin)};
    marked_blocks_[0] += end - begin;
    ++context_.intent_marks;
  }
}

bool IntentMap::is_marked(BlockKey key) const {
  if (regions_[region_of(key.block())]) return true;
  auto mark = marks_.upper_bound(key.block());
  if (mark == marks_.begin()) return false;
  --mark;
  return mark->first + mark->second.count > key.block();
}

bool IntentMap::is_crowded(uint64_t cached_blocks) const {
  return cached_blocks > 0 && !marks_.empty() &&
         (marked_blocks_[0] > cached_blocks / kUnpaidShare ||
          context_.intent_marks > most_marks_ / 2);
}

void IntentMap::reset(Bytes volume_size) {
  blocks_ = blocks_in(volume_size);
  shift_ = intent_region_shift(volume_size);
  regions_.reset();
  while (!marks_.empty()) unmark(marks_.begin());
}

void IntentMap::grow(Bytes volume_size, const std::function<LogPosition()>& log_volume) {
  const unsigned widening = intent_region_shift(volume_size) - shift_;
  const std::bitset<kIntentRegions> before = std::exchange(regions_, {});
  for (size_t region = 0; region < kIntentRegions; ++region) {
    if (before[region]) regions_.set(region >> widening);
  }
  blocks_ = blocks_in(volume_size);
  shift_ += widening;
  touched_regions_ = regions_;
  picked_regions_.reset();
  regions_logged_at_.fill(log_volume());
}

void IntentMap::log_again() const {
  for (const auto& [first, mark] : marks_)
    journal_.append(MarkRecord{BlockKey(volume_, first), mark.count, true});
}

LogPosition IntentMap::last_drop(BlockRange range) const {
  if (range.count > kScanStep) return newest_drop_;
  LogPosition position{};
  const uint64_t last = (range.first.block() + range.count - 1) / kCellBlocks;
  for (uint64_t group = range.first.block() / kCellBlocks; group <= last; ++group)
    position = std::max(position, drops_[cell_of(group)]);
  return position;
}

IntentMap::Marks::iterator IntentMap::first_reaching(uint64_t block) {
  const auto after = marks_.upper_bound(block);
  if (after == marks_.begin()) return after;
  const auto before = std::prev(after);
  return before->first + before->second.count > block ? before : after;
}

LogPosition IntentMap::mark(BlockRange range) {
  const uint64_t begin = range.first.block();
  const uint64_t end = begin + range.count;
  touch(range);
  const auto existing = first_reaching(begin);
  if (existing != marks_.end() && existing->first <= begin &&
      existing->first + existing->second.count >= end)
    return existing->second.logged_at;
  if (context_.intent_marks < most_marks_ && range.count <= kLongestMark)
    return mark_blocks(begin, end, false);

  LogPosition position{};
  for (size_t region = region_of(begin); region <= region_of(end - 1); ++region) {
    if (!regions_[region]) {
      regions_.set(region);
      regions_logged_at_[region] =
          journal_.append(IntentRecord{volume_, static_cast<uint16_t>(region), true});
    }
    position = std::max(position, regions_logged_at_[region]);
  }
  return position;
}

// Marks the gaps between the marks that are there, and returns when all of the range was marked.
LogPosition IntentMap::mark_blocks(uint64_t begin, uint64_t end, bool paid_for) {
  LogPosition position{};
  for (auto mark = first_reaching(begin); begin < end; ++mark) {
    if (mark == marks_.end() || mark->first > begin) {
      const auto count =
          static_cast<uint32_t>(std::min(end, mark == marks_.end() ? end : mark->first) - begin);
      const LogPosition logged_at =
          journal_.append(MarkRecord{BlockKey(volume_, begin), count, true});
      mark = marks_.emplace_hint(mark, begin, Mark{.count = count, .logged_at = logged_at});
      marked_blocks_[0] += count;
      ++context_.intent_marks;
    }
    if (paid_for && !std::exchange(mark->second.paid_for, true)) {
      marked_blocks_[0] -= mark->second.count;
      marked_blocks_[1] += mark->second.count;
    }
    position = std::max(position, mark->second.logged_at);
    begin = mark->first + mark->second.count;
  }
  return position;
}

void IntentMap::pay_for(BlockRange range, uint64_t cached_blocks) {
  if (context_.intent_marks >= most_marks_ || range.count > kLongestMark) return;
  // The more of the allowance is left, the wider a mark may be.
  const uint64_t allowance = cached_blocks / kPaidShare;
  const uint64_t left = allowance - std::min(allowance, marked_blocks_[1]);
  const uint64_t unit = std::bit_floor(std::clamp<uint64_t>(left / 16, 1, kChunkBlocks));
  const uint64_t begin = range.first.block();
  mark_blocks(begin / unit * unit,
              std::min((begin + range.count + unit - 1) / unit * unit, blocks_), true);
}

void IntentMap::touch(BlockRange range) {
  const uint64_t begin = range.first.block();
  const uint64_t end = begin + range.count;
  for (auto mark = first_reaching(begin); mark != marks_.end() && mark->first < end; ++mark) {
    mark->second.touched = true;
    mark->second.picked = false;
  }
  for (size_t region = region_of(begin); region <= region_of(end - 1); ++region) {
    touched_regions_.set(region);
    picked_regions_.reset(region);
  }
}

bool IntentMap::begin_sweep(bool thorough) {
  picked_regions_.reset();
  if (thorough) picked_regions_ = regions_ & ~std::exchange(touched_regions_, {});
  bool any_picked = picked_regions_.any();
  for (auto& [first, mark] : marks_) {
    mark.picked = !mark.paid_for || (thorough && !std::exchange(mark.touched, false));
    any_picked |= mark.picked;
  }
  return any_picked;
}

void IntentMap::end_sweep() {
  for (const Writing& writing : writings_) touch(writing.range_);
  for (auto mark = marks_.begin(); mark != marks_.end();)
    mark = mark->second.picked ? unmark(mark) : std::next(mark);
  for (size_t region = 0; region < kIntentRegions && picked_regions_.any(); ++region) {
    if (!picked_regions_[region]) continue;
    picked_regions_.reset(region);
    regions_.reset(region);
    journal_.append(IntentRecord{volume_, static_cast<uint16_t>(region), false});
  }
}

// One record clears a whole stretch of picked marks, gaps included.
IntentMap::Marks::iterator IntentMap::unmark(Marks::iterator mark) {
  const uint64_t begin = mark->first;
  uint64_t end = 0;
  do {
    end = mark->first + mark->second.count;
    marked_blocks_[mark->second.paid_for ? 1 : 0] -= mark->second.count;
    --context_.intent_marks;
    mark = marks_.erase(mark);
  } while (mark != marks_.end() && mark->second.picked &&
           mark->first + mark->second.count - begin <= UINT32_MAX);
  journal_.append(MarkRecord{BlockKey(volume_, begin), static_cast<uint32_t>(end - begin), false});
  return mark;
}

}  // namespace tenure
