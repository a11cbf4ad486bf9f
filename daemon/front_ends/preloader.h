#pragma once

#include <string>
#include <vector>

#include "config/settings.h"
#include "ftl/cache.h"
#include "replay/offline/plan_file.h"

namespace tenure {

struct PreloadProgress {
  Bytes planned;
  Bytes loaded;
  bool running = true;
};

/// Loads one node's plan into a cache, most valuable extents first.
class Preloader {
 public:
  /// Reads the plan. Throws Failure if it is unsound or names a disk that was not given.
  explicit Preloader(const Settings& settings);

  /// Ends when the plan is loaded, no more fits, or the cache stops.
  Task<> run(Loop& loop, Cache& cache);

  [[nodiscard]] const PreloadProgress& progress() const { return progress_; }

 private:
  std::vector<PlannedExtent> extents_;
  std::vector<std::string> names_;  // Of the plan's volumes.
  PreloadProgress progress_;
};

}  // namespace tenure
