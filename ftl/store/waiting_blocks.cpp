#include "ftl/store/waiting_blocks.h"

#include <algorithm>
#include <utility>

#include "base/copy_bytes.h"

namespace tenure {
namespace {

Bytes fetch_memory(const CacheShape& shape) {
  return std::max(std::min(blocks_to_bytes(shape.read_around_frames), 7_MiB / shape.shards),
                  512_KiB);
}

}  // namespace

WaitingBlocks::WaitingBlocks(Context& context, Flash& flash, Catalog& catalog, Appender& appender)
    : context_(context),
      flash_(flash),
      catalog_(catalog),
      appender_(appender),
      index_(context.shape.read_around_frames),
      memory_(size_t{flash.holds_data() ? context.shape.read_around_frames : 1} * kBlockSize),
      entries_(context.shape.read_around_frames) {
  if (enabled()) buffers_.emplace(context.loop, fetch_memory(context.shape));
  for (Entry& entry : entries_) free_.push_back(entry);
}

Bytes WaitingBlocks::memory_needed(const CacheShape& shape) {
  if (shape.read_around_frames == 0) return {};
  const Bytes frame{kBlockSize + sizeof(Entry)};
  return frame * shape.read_around_frames + BlockIndex::memory(shape.read_around_frames) +
         fetch_memory(shape);
}

bool WaitingBlocks::read(BlockKey key, std::span<std::byte, kBlockSize> into) {
  const std::optional<Slot> frame = queue_.empty() ? std::nullopt : index_.find(key);
  if (!frame) return false;
  if (flash_.holds_data()) copy_bytes(data(*frame), into);
  Entry& entry = entries_[raw(*frame)];
  if (std::exchange(entry.ticket, Ticket::kUnwanted) != Ticket::kUnwanted) ++counters_.used_blocks;
  return true;
}

bool WaitingBlocks::make_room() {
  if (!free_.empty()) return true;
  Entry& oldest = queue_.front();
  const Slot frame = frame_of(oldest);
  const BlockKey key = index_[frame].key();
  if (oldest.ticket != Ticket::kUnwanted && !catalog_.find(key)) {
    if (!oldest.due) {
      const Verdict verdict = context_.policy->read_around_policy()->leaves(key, oldest.ticket);
      if (verdict.store) oldest.due = verdict.placement;
    }
    if (oldest.due && context_.budget.allows(blocks_to_bytes(1))) {
      if (!appender_.try_append({.key = key, .data = data(frame), .placement = *oldest.due})) {
        return false;
      }
      ++counters_.stored_blocks;
    }
  }
  release(frame);
  return true;
}

void WaitingBlocks::add(BlockKey key, BlockData block, Ticket ticket) {
  if (free_.empty()) {
    ++flash_.counters.skipped_for_room;
    release(frame_of(queue_.front()));
  }
  Entry& entry = free_.front();
  queue_.splice(queue_.end(), free_, free_.begin());
  entry.ticket = ticket;
  entry.due.reset();
  index_.insert(frame_of(entry), key);
  if (flash_.holds_data()) copy_bytes(block, data(frame_of(entry)));
  if (ticket != Ticket::kUnwanted) ++counters_.fetched_blocks;
}

void WaitingBlocks::release(Slot frame) {
  index_.erase(frame);
  free_.splice(free_.begin(), queue_, queue_.iterator_to(entries_[raw(frame)]));
}

void WaitingBlocks::remove(BlockKey key) {
  if (queue_.empty()) return;
  if (const std::optional<Slot> frame = index_.find(key)) release(*frame);
}

void WaitingBlocks::forget(BlockRange range) {
  for (Fetch& fetch : fetches_) {
    const uint64_t end = std::min(range.end_bits(), fetch.range_.end_bits());
    for (BlockKey key = std::max(range.first, fetch.range_.first); key.bits() < end;
         key = key + 1) {
      fetch.outdate(key);
    }
  }
  if (range.count <= queue_.size()) {
    for (uint64_t i = 0; i < range.count; ++i) remove(range.first + i);
    return;
  }
  for (auto next = queue_.begin(); next != queue_.end();) {
    const Slot frame = frame_of(*next++);
    if (range.overlaps({index_[frame].key(), 1})) release(frame);
  }
}

BufferPool::Lease WaitingBlocks::try_buffer(size_t blocks) {
  return buffers_->try_acquire(blocks * kBlockSize);
}

bool WaitingBlocks::has_failed(BlockRange range) const {
  return counters_.failed_reads > 0 &&
         std::ranges::any_of(failed_, [range](BlockRange bad) { return bad.overlaps(range); });
}

ReadAroundStats WaitingBlocks::stats() const {
  ReadAroundStats stats = counters_;
  stats.size = blocks_to_bytes(entries_.size());
  stats.waiting = blocks_to_bytes(queue_.size());
  return stats;
}

}  // namespace tenure
