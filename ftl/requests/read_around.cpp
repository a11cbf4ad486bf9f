#include "ftl/requests/read_around.h"

#include <algorithm>

#include "ftl/requests/admissions.h"

namespace tenure {

bool ReadAround::applies_to(const Request& request) {
  const Engine& engine = request.engine;
  if (!engine.waiting.enabled() || request.kind != Access::Kind::kRead ||
      !engine.is_caching(request.volume)) {
    return false;
  }
  const BlockRange range = BlockRange::touched_by(request.volume.id(), request.extent);
  return range.count <= kChunkBlocks &&
         request.volume.is_cacheable(range.first + (range.count - 1)) &&
         !request.volume.cost().charges_by_the_byte();
}

ReadAround::ReadAround(const Request& request, Extent missing)
    : engine_(request.engine),
      volume_(request.volume),
      head_(volume_.head()),
      asked_(BlockRange::touched_by(volume_.id(), request.extent)),
      missed_(BlockRange::touched_by(volume_.id(), missing)) {
  const Miss miss = describe(missing);
  engine_.context.policy->read_around_policy()->plan(miss, *this, plan_);
  TENURE_CHECK(plan_.before.blocks <= miss.room_before && plan_.after.blocks <= miss.room_after);

  extent_ = grown(missing, miss);
  fetched_ = BlockRange::touched_by(volume_.id(), extent_);
  if (fetched_.count == missed_.count) return;
  if (!engine_.waiting.has_failed(fetched_)) buffer_ = engine_.waiting.try_buffer(fetched_.count);
  if (buffer_) {
    fetch_.emplace(engine_.waiting, fetched_);
    // Destage could write a dirty block, and reclaim evict it, before the old data arrives.
    for (uint64_t i = 0; i < fetched_.count && volume_.dirty_blocks > 0; ++i) {
      if (engine_.catalog.find_dirty(fetched_.first + i)) fetch_->outdate(fetched_.first + i);
    }
  } else {
    plan_.before.blocks = plan_.after.blocks = 0;
    extent_ = grown(missing, miss);
  }
}

Miss ReadAround::describe(Extent missing) const {
  constexpr uint64_t kReach = ReadAroundPlan::kReach;
  const uint64_t first = missed_.first.block();
  const uint64_t end = first + missed_.count;
  // Another shard may own what lies beyond the stripe.
  const uint64_t stripe = engine_.context.options.part.stripe.count / kBlockSize;
  const uint64_t stripe_end = (end + stripe - 1) / stripe * stripe;
  const uint64_t limit = std::min(stripe_end, volume_.size().count / kBlockSize);
  // The disk may or may not have a write that is under way, so the read stops short of it.
  const BlockRange wide = {
      BlockKey(volume_.id(), first - std::min(first % stripe, kReach)),
      std::min(first % stripe, kReach) + missed_.count + std::min(limit - end, kReach)};
  const BlockRange room = engine_.request_locks.clear_of_writers(wide, missed_);

  Miss miss = {.first = missed_.first,
               .blocks = static_cast<uint32_t>(missed_.count),
               .room_before = static_cast<uint32_t>(first - room.first.block()),
               .room_after = static_cast<uint32_t>(room.end_bits() - missed_.end_bits()),
               .cost = volume_.cost()};

  if (head_ <= missing.offset && head_ >= room.first.offset()) {
    miss.gap = static_cast<uint32_t>(first - head_.value / kBlockSize);
  }
  return miss;
}

/// Whole blocks, except that a read which reaches back to the disk's last one starts where that
/// ended.
Extent ReadAround::grown(Extent missing, const Miss& miss) const {
  const Extent whole = BlockRange::touched_by(volume_.id(), missing).extent();
  const Offset from = miss.gap == plan_.before.blocks
                          ? head_
                          : Offset{whole.offset.value - uint64_t{plan_.before.blocks} * kBlockSize};
  return {from, whole.end() + blocks_to_bytes(plan_.after.blocks) - from};
}

bool ReadAround::holds(BlockKey key) const {
  return asked_.overlaps({key, 1}) || engine_.catalog.find(key) || engine_.waiting.holds(key) ||
         engine_.dram.find(key);
}

Task<Status> ReadAround::read() {
  volume_.counters.disk_read_bytes += extent_.length;
  Status status = co_await volume_.disk().read(
      extent_.offset,
      buffer_.span().subspan(extent_.offset.value % kBlockSize, extent_.length.count));
  if (!status.ok()) engine_.waiting.note_failed(fetched_);
  co_return status;
}

std::span<const std::byte> ReadAround::data_from(BlockKey key) const {
  return buffer_.span().subspan((key.bits() - fetched_.first.bits()) * kBlockSize);
}

ReadAroundPlan::Ticket ReadAround::ticket_of(BlockKey key) const {
  if (key.offset() < extent_.offset || missed_.overlaps({key, 1})) {
    return ReadAroundPlan::Ticket::kUnwanted;
  }
  return key < missed_.first ? plan_.before.tickets[missed_.first.bits() - 1 - key.bits()]
                             : plan_.after.tickets[key.bits() - missed_.end_bits()];
}

Task<> ReadAround::keep() {
  int turns = 0;
  for (BlockKey key = fetched_.first; key.bits() < fetched_.end_bits(); key = key + 1) {
    const ReadAroundPlan::Ticket ticket = ticket_of(key);
    if (ticket == ReadAroundPlan::Ticket::kUnwanted) continue;
    while (engine_.is_caching(volume_) && !fetch_->is_outdated(key) && !holds(key)) {
      if (engine_.waiting.make_room() || turns == Admissions::kFewTurns) {
        engine_.waiting.add(key, data_from(key).first<kBlockSize>(), ticket);
        break;
      }
      ++turns;
      co_await engine_.context.loop.yield();
    }
    if (turns < Admissions::kFewTurns) turns = 0;
  }
}

}  // namespace tenure
