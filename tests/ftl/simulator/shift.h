#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/large_array.h"
#include "io/task_group.h"
#include "tests/ftl/simulator/site.h"

namespace tenure::testing {

/// One process at a Site: it starts, reads everything back, does its job, and stops. Destroying it
/// is the crash.
class Shift {
 public:
  enum class Job : uint8_t {
    kServe,
    kFlush,
    kDetach,
    // These change the cache while a client uses it.
    kAttach,         ///< Gives the last volume its disk, after a detach if it has it.
    kGrow,           ///< Grows every disk to its full size.
    kReplace,        ///< Replaces one SSD, which may fail first.
    kReplaceInVain,  ///< Tries that while the last disk or the state directory is failing.
    kSetOptions,
  };
  struct Orders {
    std::vector<Backing> disks;
    CacheOptions options;
    Job job = Job::kServe;
    bool without_ssds = false;
  };

  Shift(Site& site, Orders orders);

  bool started = false;  ///< And has read everything back.
  bool ended = false;
  Status refusal;
  std::string problem;  ///< The first broken invariant.
  Bytes dirty_at_start;

 private:
  Task<> run();
  Task<> verify(size_t index);
  Task<Result<std::unique_ptr<Cache>>> open();
  Task<> serve();
  Task<> change_under_load();
  /// Uses the first `volumes` until the change has ended, and a little longer.
  Task<> keep_busy(size_t volumes);
  Task<> attach();
  Task<> grow();
  Task<> replace();
  Task<> replace_in_vain();
  Task<Status> note_ssds(std::vector<Device*> ssds);
  Task<> set_options();
  Task<> write(size_t index, Extent extent);
  Task<> flush(size_t index);
  Task<> write_out();
  Site::Volume& volume_at(size_t index);
  /// The disks are sound, so only a failed SSD in write-back can excuse an error.
  void expect(const Status& status);

  Site& site_;
  Orders orders_;
  AlignedBuffer buffer_;
  std::unique_ptr<Cache> cache_;
  std::vector<VolumeId> ids_;
  bool changing_ = false;
  TaskGroup main_;
};

}  // namespace tenure::testing
