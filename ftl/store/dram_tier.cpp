#include "ftl/store/dram_tier.h"

#include <algorithm>

#include "base/copy_bytes.h"

namespace tenure {

DramTier::DramTier(Context& context, Flash& flash, Journal& journal, Catalog& catalog,
                   Appender& appender)
    : context_(context),
      flash_(flash),
      journal_(journal),
      catalog_(catalog),
      appender_(appender),
      index_(context.shape.dram_frames),
      memory_(size_t{flash.holds_data() ? context.shape.dram_frames : 1} * kBlockSize) {
  if (context.shape.dram_frames == 0) return;
  policy_ = context.policy->dram_policy();
  if (policy_ == nullptr) {
    lru_ = make_lru_dram_policy(context.shape.dram_frames);
    policy_ = lru_.get();
  }
  for (uint32_t frame = context.shape.dram_frames; frame-- > 0;) free_.push_back(Frame{frame});
}

BlockData DramTier::data(Frame frame) const {
  const size_t position = flash_.holds_data() ? raw(frame) * kBlockSize : 0;
  return memory_.span().subspan(position).first<kBlockSize>();
}

void DramTier::insert(BlockKey key, BlockData data) {
  if (find(key)) return;
  while (const auto eviction = policy_->evict(static_cast<uint32_t>(free_.size()))) {
    if (eviction->demote) demote(eviction->frame, *eviction->demote);
    release(eviction->frame);
  }
  if (free_.empty()) return;
  const Frame frame = free_.back();
  free_.pop_back();
  index_.insert(Slot{raw(frame)}, key);
  if (flash_.holds_data()) copy_bytes(data, memory_.span().subspan(raw(frame) * kBlockSize));
  policy_->placed(frame, key);

  if (!policy_->exclusive() || !journal_.has_room()) return;
  const std::optional<Slot> slot = catalog_.find(key);
  if (slot && !catalog_[*slot].dirty) catalog_.drop(*slot, Departure::kDropped);
}

void DramTier::demote(Frame frame, Placement placement) {
  const BlockKey key = index_[Slot{raw(frame)}].key();
  if (catalog_.find(key) || !context_.budget.allows(blocks_to_bytes(1))) return;
  if (!appender_.try_append({.key = key, .data = data(frame), .placement = placement})) {
    ++flash_.counters.skipped_for_room;
  }
}

void DramTier::release(Frame frame) {
  policy_->removed(frame, index_[Slot{raw(frame)}].key());
  index_.erase(Slot{raw(frame)});
  free_.push_back(frame);
}

Task<> DramTier::remove_volume(VolumeId volume) {
  for (uint32_t frame = 0; frame < index_.slots(); ++frame) {
    const BlockIndex::Entry& entry = index_[Slot{frame}];
    if (entry.used() && entry.key().volume() == volume) release(Frame{frame});
    if (frame % kScanStep == 0) co_await context_.loop.yield();
  }
}

}  // namespace tenure
