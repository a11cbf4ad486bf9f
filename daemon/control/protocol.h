#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "daemon/control/operations.h"

// The control socket takes one line of JSON. It answers with any number of progress lines, and
// then with one line that holds a document of daemon/control/documents.h.

namespace tenure {

struct ControlRequest {
  enum class Kind : uint8_t { kStatus, kFlush, kSet, kDetach, kAttach, kGrow, kReplace };

  Kind kind = Kind::kStatus;
  std::optional<Mode> mode;
  std::optional<std::string> budget;  ///< As written, since that is exact.
  DetachRequest detach;  ///< Its volume and its force are those of the other kinds too.
  std::map<std::string, std::string> volume_settings;  ///< By kVolumeKeys.
  std::optional<std::string> device;                   ///< The new disk or SSD.
  std::optional<std::string> old;                      ///< The SSD to replace.
  FormatRequest format;                                ///< Only its sizes and shards.
  bool recreate = false;
};

std::string encode_request(const ControlRequest& request);
/// Also checks the values.
Result<ControlRequest> decode_request(std::string_view line);

std::string encode_progress(WriteOutProgress progress);
/// Nothing if the line is a document.
std::optional<WriteOutProgress> decode_progress(std::string_view line);

/// Sends the request to the daemon at `socket_path`, and gives its document. Throws Failure.
std::string ask_daemon(const std::string& socket_path, const ControlRequest& request,
                       const OnProgress& on_progress = {});

}  // namespace tenure
