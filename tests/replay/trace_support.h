#pragma once

#include <memory>
#include <string>
#include <vector>

#include "replay/trace/formats.h"

namespace tenure {

using Requests = std::vector<TraceRequest>;

inline Requests requests_of(const Trace& trace) {
  Requests requests;
  const std::unique_ptr<TraceSource> source = trace.read();
  for (TraceRequest request; source->next(request);) requests.push_back(request);
  return requests;
}

inline Trace parse_text(const std::string& text, const TraceOptions& options = {}) {
  return parse_trace(store_bytes("sample", text), options);
}

inline std::string replace_all(std::string text, const std::string& from, const std::string& to) {
  for (size_t at = 0; (at = text.find(from, at)) != std::string::npos; at += to.size()) {
    text.replace(at, from.size(), to);
  }
  return text;
}

inline std::string as_utf16(const std::string& text, bool big_endian) {
  std::string wide;
  for (const char c : text) wide += big_endian ? std::string{'\0', c} : std::string{c, '\0'};
  return wide;
}

// A read of 8 KiB at 4 KiB, and two seconds later a write of 1 KiB at 1 MiB.
inline const Requests kTwoRequests = {
    {Duration(0), {Offset{4096}, 8_KiB}, 0, TraceOp::kRead},
    {std::chrono::seconds(2), {Offset{1 << 20}, 1_KiB}, 0, TraceOp::kWrite}};

}  // namespace tenure
