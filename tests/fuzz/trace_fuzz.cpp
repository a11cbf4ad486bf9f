#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>

#include "base/log.h"
#include "base/result.h"
#include "replay/trace/formats.h"
#include "replay/trace/generator.h"

namespace tenure {
namespace {

/// A trace that was accepted must read again without error, and keep the promises of Trace.
void check_accepted_trace(const Trace& trace) {
  const TraceSummary& summary = trace.summary();
  const std::unique_ptr<TraceSource> source = trace.read();
  uint64_t requests = 0;
  Duration time{0};
  for (TraceRequest request; source->next(request); time = request.time) {
    const Extent extent = request.extent;
    TENURE_CHECK(request.time >= time);
    TENURE_CHECK(extent.offset.value % kSectorSize == 0 && extent.length.count % kSectorSize == 0);
    TENURE_CHECK((extent.length == 0_B) == (request.op == TraceOp::kFlush));
    TENURE_CHECK(extent.end().value <= summary.address_space.count);
    if (!request.moves_data()) continue;
    TENURE_CHECK(extent.length <= kMaxTraceRequest);
    ++requests;
  }
  TENURE_CHECK(requests == summary.requests);
}

/// A last byte from 16 to 31 picks a format to force. Any other leaves it to detection.
std::optional<Trace> parse_fuzz_input(std::string input) {
  const auto formats = trace_format_names();
  const size_t choice = input.empty() ? formats.size() : static_cast<uint8_t>(input.back()) ^ 16U;
  TraceOptions options;
  if (choice < formats.size()) {
    options.format = formats[choice];
    input.pop_back();
  }
  try {
    if (std::optional<Workload> workload = parse_workload(input)) {
      workload->requests = 100;
      workload->fill = false;
      return generate_trace(*workload);
    }
    return parse_trace(store_bytes("input", std::move(input)), options);
  } catch (const Failure&) {
    return std::nullopt;
  }
}

}  // namespace
}  // namespace tenure

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  tenure::set_log_level(tenure::LogLevel::kOff);
  const auto trace = tenure::parse_fuzz_input({reinterpret_cast<const char*>(data), size});
  if (trace) tenure::check_accepted_trace(*trace);
  return 0;
}
