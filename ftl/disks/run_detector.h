#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "base/units.h"

namespace tenure {

/// Follows a few sequential runs through interleaved requests.
class RunDetector {
 public:
  /// The length of the run that this request continues, without the request itself.
  Bytes observe(Extent request) {
    Run* chosen = runs_.data();
    for (Run& run : runs_) {
      if (run.next == request.offset && run.length.count > 0) {
        chosen = &run;
        break;
      }
      if (run.last_used < chosen->last_used) chosen = &run;
    }
    const Bytes before = chosen->next == request.offset ? chosen->length : Bytes{};
    *chosen = {request.end(), before + request.length, ++requests_};
    return before;
  }

 private:
  struct Run {
    Offset next;
    Bytes length;
    uint64_t last_used = 0;
  };

  std::array<Run, 8> runs_{};
  uint64_t requests_ = 0;
};

}  // namespace tenure
