#pragma once

#include <memory>
#include <optional>
#include <string>

#include "io/buffer_pool.h"
#include "io/task_group.h"
#include "tests/ftl/simulator/hangs.h"
#include "tests/ftl/simulator/world.h"

namespace tenure::testing {

/// One run of the cache, from its start: recover, verify, churn, verify, work, and stop.
/// Destroying it is the crash.
class Life {
 public:
  enum class Phase : uint8_t { kRecovering, kVerifying, kWorking, kStopping, kStopped, kFailed };

  /// `may_be_dirty` says whether earlier lives can have left dirty data, and is kept up to date.
  Life(World& world, BufferPool& buffers, Coverage& coverage, bool& may_be_dirty,
       uint32_t requests);
  ~Life();

  [[nodiscard]] Phase phase() const { return phase_; }
  [[nodiscard]] uint32_t requests_done() const { return requests_done_; }
  /// The first broken invariant.
  [[nodiscard]] const std::string& problem() const { return problem_; }

 private:
  struct Target {
    World::Disk& disk;
    VolumeId volume;
  };

  Task<> live();
  Task<Result<std::unique_ptr<Cache>>> open(std::vector<Ssd> ssds, CacheOptions options);
  Task<bool> recover();
  Task<> verify(const char* when);
  Task<> churn();
  void verify_bare_disks();
  Task<> work();
  Task<> request();
  Task<> read(Target target, Extent extent);
  Task<> change(Target target, Extent extent);
  Task<> flush(Target target);
  Task<> operate();
  Task<> report_when_overdue(std::optional<size_t> disk, const char* what);
  Task<> check_liveness();
  Extent draw_extent(const World::Disk& disk);
  void expect(const Status& status, const char* what);
  void narrate(const char* what, Extent extent, uint32_t version, const Status& status) const;
  void report(const std::string& problem);

  World& world_;
  BufferPool& buffers_;
  Coverage& coverage_;
  bool& may_be_dirty_;
  uint32_t requests_;
  uint32_t requests_done_ = 0;
  Phase phase_ = Phase::kRecovering;
  Mode mode_ = Mode::kWriteThrough;
  std::string problem_;
  bool had_stale_copy_ = false;
  Faults past_faults_;  // Those that have been stopped.
  Hangs hangs_;
  std::unique_ptr<Cache> cache_;
  std::vector<VolumeId> volumes_;
  TaskGroup main_;
};

}  // namespace tenure::testing
