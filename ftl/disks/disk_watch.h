#pragma once

#include <boost/intrusive/list.hpp>
#include <functional>
#include <vector>

#include "ftl/common/context.h"
#include "ftl/disks/evidence.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "io/gate.h"

namespace tenure {

/// Keeps a disk's logged evidence true while the cache writes the disk. What a write would falsify
/// is withdrawn from the log first, and is taken again once it has been left alone and flushed.
class DiskWatch {
 public:
  /// Must live from before Volume::outdate_clean_copies() until the disk has answered.
  class [[nodiscard]] Writing : public boost::intrusive::list_base_hook<> {
   public:
    Writing(DiskWatch& watch, Extent extent);
    Writing(const Writing&) = delete;
    Writing& operator=(const Writing&) = delete;
    ~Writing();

    [[nodiscard]] bool touches(uint64_t block) const { return first_ <= block && block < end_; }

   private:
    DiskWatch& watch_;
    uint64_t first_;
    uint64_t end_;
  };

  /// What it needs of its volume.
  struct Hooks {
    Gate& requests;  ///< The watch uses the disk only inside this gate.
    std::function<LogPosition()> log_volume;
    std::function<Task<Status>()> flush_disk;
  };

  DiskWatch(Context& context, Flash& flash, Journal& journal, Device* disk, DiskEvidence logged,
            Hooks hooks);

  [[nodiscard]] const DiskEvidence& evidence() const { return evidence_; }
  /// What to commit before a write.
  [[nodiscard]] LogPosition must_be_durable() const { return withdrawn_at_; }

  /// Starts from these landmarks and the disk's present write mark. The disk must be flushed and
  /// idle, and the caller logs the volume.
  Task<> reset(DiskEvidence evidence);
  /// The same for when no shard will write the disk again, so it keeps the landmarks of all.
  Task<> reset_for_good(DiskEvidence evidence);
  /// Takes again all that no write is changing now.
  Task<> renew();
  /// Renews evidence in the background, until the gate is closed and wake() is called.
  Task<> run();
  void wake() { doze_.wake(); }

 private:
  [[nodiscard]] bool is_stopped() const { return !hooks_.requests.is_open() || flash_.failed(); }
  [[nodiscard]] bool is_complete() const;
  [[nodiscard]] bool is_quiet(size_t landmark, uint64_t since) const;
  /// False if the disk failed.
  Task<bool> renew(uint64_t quiet_since, bool with_mark);
  Task<> survey_again();
  void keep_own(std::vector<Landmark>& landmarks) const;

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Device* disk_;
  Hooks hooks_;
  DiskEvidence evidence_;
  std::vector<uint64_t> last_write_;  // For each landmark, by the count of `writes_`.
  boost::intrusive::list<Writing> writing_;
  uint64_t writes_ = 0;
  LogPosition withdrawn_at_{};
  bool has_marks_ = false;
  bool layout_changed_ = false;
  Doze doze_;
};

}  // namespace tenure
