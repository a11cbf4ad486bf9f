#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "daemon/front_ends/recorder.h"

// `record` on the control socket. A client starts a recording, and then asks for each batch. The
// answer is a line of JSON, and after it the batch's rows.

namespace tenure {

class Cache;

struct RecordRequest {
  std::optional<uint64_t> recording;  ///< Nothing to start one.
  bool last = false;
};

/// Nothing if the line is not such a request.
std::optional<RecordRequest> decode_record_request(std::string_view line);

/// Call it at home. It gives a function that makes the answer, which is for another thread.
std::function<std::string()> answer_record_request(Recorder& recorder, const Cache& cache,
                                                   RecordRequest request);

struct RecordAnswer {
  uint64_t recording = 0;
  uint64_t requests = 0;
  uint64_t dropped = 0;
  std::string rows;
};

/// How long the daemon may be silent. It is asked again ten times a second.
using RecordPatience = std::function<Duration()>;

/// Throws Failure.
RecordAnswer ask_for_recording(const std::string& socket_path, RecordRequest request,
                               const RecordPatience& patience);

}  // namespace tenure
