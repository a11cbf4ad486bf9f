#pragma once

#include <array>
#include <functional>
#include <optional>
#include <vector>

#include "base/large_array.h"
#include "ftl/common/context.h"
#include "ftl/format/log_image.h"
#include "ftl/ssd/flash.h"
#include "io/wait_queue.h"

namespace tenure {

/// Counts records since the start of the process. Position 0 is always durable.
enum class LogPosition : uint64_t {};

/// Appends to the metadata log, and commits in groups.
///
/// A record is appended at the moment that memory changes. It describes what is already durable on
/// flash or disk, or data that share_flush() has announced, which recovery verifies. So every
/// prefix of the log is a state that is safe to recover.
class Journal {
 public:
  Journal(Context& context, Flash& flash, const LogImage& image);

  template <typename AnyRecord>
  LogPosition append(const AnyRecord& record) {
    if (!builder_.add(record)) {
      close_page();
      const bool fits = builder_.add(record);
      TENURE_CHECK(fits);
    }
    return reserve_position();
  }
  /// A new position with no record. Committing it writes a page even if nothing else is waiting.
  LogPosition reserve_position() { return end_ = LogPosition{raw(end_) + 1}; }

  [[nodiscard]] LogPosition end() const { return end_; }
  [[nodiscard]] bool is_durable(LogPosition position) const { return position <= durable_; }
  [[nodiscard]] uint64_t epoch() const { return epoch_; }
  [[nodiscard]] LogPosition durable() const { return durable_; }
  /// As of durable(), but without the pages of finish(), whose loss costs no data.
  [[nodiscard]] LogProgress durable_progress() const { return durable_progress_; }
  /// Fails only if the cache device has failed.
  Task<Status> commit(LogPosition position);
  /// The same, but leaves it to others to start the commit.
  Task<Status> wait_until_durable(LogPosition position);
  /// Starts a commit of everything so far.
  void commit_soon();
  /// Asks for a commit of everything so far, with no hurry. The housekeeper starts it.
  void commit_eventually();
  /// When commit_eventually() was first called for records that are still not durable.
  [[nodiscard]] std::optional<Instant> deferred_since() const {
    return is_durable(deferred_) ? std::nullopt : std::optional(deferred_since_);
  }
  /// `hook` runs just before each commit of run(), and may append records to it.
  void before_commit(std::function<void()> hook) { before_commit_ = std::move(hook); }
  /// Bytes written to the cache device since it was formatted.
  [[nodiscard]] Bytes lifetime_written() const {
    return written_before_start_ + flash_.counters.total_written();
  }

  /// Lets data that is being written to flash become durable by the next commit's flush. Call it
  /// before appending the data's records, marked `unflushed`. That commit waits until the result
  /// has been given to data_written().
  enum class DataWrite : uint8_t {};
  [[nodiscard]] DataWrite share_flush();
  void data_written(DataWrite write);
  /// About how many blocks are described by full pages that wait for a commit.
  [[nodiscard]] uint64_t backlog_blocks() const { return closed_.size() * (kPagePayloadSize / 12); }

  /// Bulk changes wait here between steps, which bounds what the log must take at once.
  [[nodiscard]] bool has_room() const { return closed_.size() < backlog_limit_; }
  Task<> wait_for_room();

  /// Writes the first page of this start, by itself. Call it once, before any append.
  Task<Status> begin();
  /// Commits everything, then writes the page that marks a clean stop. Call it after run() ends.
  Task<Status> finish();
  /// Follows a commit of dirty data with one more page, if nothing else has. Recovery can then
  /// tell the loss of that commit's page from a write that the crash cut short.
  void confirm_last_commit();
  [[nodiscard]] bool needs_confirmation() const { return unconfirmed_; }
  void note_dirty_change() { holds_dirty_change_ = true; }

  /// Serves commits until stop().
  Task<> run();
  void stop();
  void on_flash_failure();

  // For the checkpointer.
  [[nodiscard]] uint64_t open_page() const { return next_page_ + closed_.size(); }
  [[nodiscard]] size_t room_in_page() const { return builder_.room(); }
  [[nodiscard]] uint64_t durable_tail() const { return durable_tail_; }
  CheckpointProgress& progress() { return progress_; }
  /// On a zoned device, which has its superblocks in one zone.
  void repeat_superblock() {
    if (!superblock_.empty()) append(SuperblockRecord{superblock_});
  }

 private:
  struct ClosedPage {
    PayloadBuilder records;
    CheckpointProgress progress;
  };

  void close_page();
  Task<Status> finish_other_zones();
  Task<Status> write_all(bool stopped);
  Task<Status> write_group(size_t pages, bool stopped, std::optional<size_t> data_side);

  Context& context_;
  Flash& flash_;
  std::function<void()> before_commit_;
  std::vector<std::byte> superblock_;
  Bytes written_before_start_;
  LogProgress durable_progress_;
  uint64_t epoch_;
  uint64_t next_page_;  // The number of the first closed page.
  uint64_t previous_end_;
  uint64_t durable_tail_;
  CheckpointProgress progress_;
  size_t backlog_limit_;
  PayloadBuilder builder_;
  std::vector<ClosedPage> closed_;
  AlignedBuffer group_;
  LogPosition end_{};
  LogPosition wanted_{};
  LogPosition durable_{};
  LogPosition deferred_{};
  Instant deferred_since_;
  // Data writes in flight, for the commit under way and for the next, which has `open_side_`.
  std::array<uint32_t, 2> data_writes_{};
  size_t open_side_ = 0;
  bool holds_unflushed_data_ = false;
  std::optional<Instant> confirm_at_;
  bool holds_dirty_change_ = false;
  bool unconfirmed_ = false;
  bool stopping_ = false;
  WaitQueue work_;
  WaitQueue committed_;
  WaitQueue data_landed_;
};

}  // namespace tenure
