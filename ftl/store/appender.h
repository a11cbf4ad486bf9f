#pragma once

#include <array>
#include <optional>
#include <span>
#include <vector>

#include "base/large_array.h"
#include "ftl/common/context.h"
#include "ftl/common/stats.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"
#include "io/wait_queue.h"

namespace tenure {

/// Gathers new blocks in RAM, one buffer and one open container a stream, and appends them.
///
/// A block has its slot from the start, and is read from its buffer until the device has flushed
/// it, so a failed write or flush loses no dirty data. It is logged after that flush or, if a
/// client waits for it, at once, so that one flush covers both data and log.
class Appender {
 public:
  static constexpr uint32_t kMaxBufferSlots = Catalog::kMaxBufferSlots;

  struct Block {
    BlockKey key;
    BlockData data;
    Placement placement;
    WriteCause cause = WriteCause::kFill;
    bool dirty = false;
    SectorMask valid = SectorMask::kAll;  ///< The other sectors of `data` are ignored.
  };

  Appender(Context& context, Flash& flash, Journal& journal, Containers& containers,
           Catalog& catalog);
  Appender(const Appender&) = delete;
  Appender& operator=(const Appender&) = delete;
  ~Appender();
  static Bytes memory_needed(const CacheShape& shape);

  /// Makes this the block's current copy. False if there is no room now; room is then on its way,
  /// unless the collector is stuck. The caller checks the budget.
  [[nodiscard]] bool try_append(const Block& block);
  /// Whether a new version of the slot's block can take its place in RAM.
  [[nodiscard]] bool is_rewritable(Slot slot) const;
  /// The data of a used slot, if it must still be read from its buffer.
  [[nodiscard]] std::optional<BlockData> buffered(Slot slot) const {
    if (catalog_[slot].logged && logged_early_.empty()) return std::nullopt;
    return find_buffered(slot);
  }
  [[nodiscard]] bool has_free_buffer() const { return !free_.empty(); }

  enum class Which : uint8_t { kDirty, kAll };
  /// Waits until the blocks that are buffered now are logged. A commit then makes them durable.
  Task<Status> make_durable(Which which);
  /// Starts writing the buffers that were begun before these times.
  void write_older_than(Instant dirty_before, Instant clean_before);
  [[nodiscard]] bool is_empty() const { return free_.size() == buffers_.size(); }
  /// Whether a buffer has left its stream, and will be free again with no further call.
  [[nodiscard]] bool is_writing() const;
  [[nodiscard]] bool holds_dirty() const;

  /// Until stop(): flushes the device or commits the log when that is due, and logs the buffers
  /// that any flush has made durable.
  Task<> run();
  void stop();

 private:
  struct Buffer {
    enum class State : uint8_t { kFree, kFilling, kWriting, kWritten };

    State state = State::kFree;
    bool dirty = false;
    bool urgent = false;   // Somebody waits for it to be logged.
    bool started = false;  // Its write has gone to the device.
    bool logged = false;
    bool seals = false;  // It is the last of its container.
    Slot first{};
    uint32_t count = 0;
    uint64_t serial = 0;
    uint64_t flush = 0;  // Of a written one: the flush of the device that makes it durable.
    Instant begun;
    std::optional<Journal::DataWrite> awaited_by_commit;
    std::array<uint32_t, kMaxBufferSlots> checksums{};
    std::array<uint32_t, kWriteCauseNames.size()> by_cause{};
  };

  struct StreamState {
    std::optional<Slot> next;  // Of its open container.
    std::optional<uint32_t> buffer;
  };

  void wake() { context_.appender_work.notify_one(); }
  StreamState* find_room(const Block& block);
  bool prepare(Stream stream, bool may_take_spare);
  void store(const Block& block, Slot slot, uint32_t buffer, std::optional<Slot> replaced);
  void submit(StreamState& stream);
  void hurry(uint32_t number);
  Task<> write(uint32_t number);
  Status abandon_zone(const Buffer& buffer, const Status& cause);
  void log_blocks(Buffer& buffer, bool unflushed);
  void log_early(uint32_t number);
  void retire(uint32_t number);
  [[nodiscard]] std::optional<BlockData> find_buffered(Slot slot) const;
  [[nodiscard]] std::optional<Instant> flush_due() const;
  [[nodiscard]] bool is_commit_pressing() const;
  [[nodiscard]] size_t position_of(uint32_t buffer, Slot slot) const;

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Containers& containers_;
  Catalog& catalog_;
  uint32_t buffer_slots_;
  std::vector<Buffer> buffers_;
  AlignedBuffer memory_;
  std::vector<StreamState> streams_;
  std::vector<uint32_t> free_;
  std::vector<uint32_t> written_;  // Oldest first.
  std::vector<uint32_t> logged_early_;
  uint64_t next_serial_ = 0;
  bool stopping_ = false;
};

}  // namespace tenure
