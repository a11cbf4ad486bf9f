#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "ftl/common/context.h"
#include "ftl/format/block_index.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/appender.h"
#include "ftl/store/catalog.h"

namespace tenure {

/// Copies of blocks in RAM, in front of flash. A copy always equals the block's current data, and
/// is never the only one.
class DramTier {
 public:
  static constexpr size_t kBytesPerFrame = kBlockSize + sizeof(BlockIndex::Entry) + 24;

  DramTier(Context& context, Flash& flash, Journal& journal, Catalog& catalog, Appender& appender);

  [[nodiscard]] bool enabled() const { return policy_ != nullptr; }
  [[nodiscard]] Bytes used() const { return blocks_to_bytes(index_.slots() - free_.size()); }
  [[nodiscard]] std::optional<Frame> find(BlockKey key) const {
    if (!enabled()) return std::nullopt;
    const std::optional<Slot> place = index_.find(key);
    return place ? std::optional(Frame{raw(*place)}) : std::nullopt;
  }
  [[nodiscard]] bool may_hold_near(BlockKey key) const { return index_.may_hold_near(key); }
  [[nodiscard]] BlockData data(Frame frame) const;
  [[nodiscard]] bool wants(const Access& access) { return enabled() && policy_->wants(access); }

  void insert(BlockKey key, BlockData data);
  void remove(BlockKey key) {
    if (const std::optional<Frame> frame = find(key)) release(*frame);
  }
  Task<> remove_volume(VolumeId volume);

 private:
  void release(Frame frame);
  void demote(Frame frame, Placement placement);

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Catalog& catalog_;
  Appender& appender_;
  std::unique_ptr<DramPolicy> lru_;
  DramPolicy* policy_ = nullptr;
  BlockIndex index_;
  AlignedBuffer memory_;
  std::vector<Frame> free_;
};

}  // namespace tenure
