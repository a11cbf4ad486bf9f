#pragma once

#include <cstdint>

#include "base/units.h"

namespace tenure {

/// What one batch of destage did.
struct BatchFigures {
  uint64_t written = 0;  ///< Blocks that the disk took and flushed.
  uint64_t cleaned = 0;  ///< Of those, the ones that were not overwritten meanwhile.
  uint64_t failed = 0;
  uint64_t runs = 0;  ///< Of consecutive blocks.
  Duration took{0};
};

/// How much one disk may lack, if it is to get all of it within the limit on age.
///
/// A disk is limited both in the blocks and in the separate runs that it takes in a second. Both
/// are measured, so that large writes do not make it look fast for the small ones that follow.
class DirtyLimit {
 public:
  explicit DirtyLimit(Duration max_age);

  /// The blocks that may be dirty, if they are as scattered as these `blocks` in `runs` are.
  [[nodiscard]] uint64_t allowed(uint64_t blocks, uint64_t runs) const;
  void observe(const BatchFigures& batch);

 private:
  double seconds_;  // For writing out all that is allowed.
  double blocks_per_second_;
  double runs_per_second_;
};

}  // namespace tenure
