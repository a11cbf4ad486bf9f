#include "replay/live/fit.h"

#include <fmt/core.h>

#include "base/log.h"
#include "base/result.h"
#include "base/text.h"
#include "replay/live/touched_ranges.h"

namespace tenure {
namespace {

/// Changes a request, or returns false to leave it out.
using RequestEdit = std::function<bool(TraceRequest&)>;

class EditedSource : public TraceSource {
 public:
  EditedSource(const Trace& trace, const RequestEdit& edit)
      : source_(trace.read()), edit_(edit), timed_(trace.summary().duration.has_value()) {}

  bool next(TraceRequest& request) override {
    while (source_->next(request)) {
      request.device = 0;  // The devices have their places already.
      if (!timed_) request.time = {};
      if (edit_(request)) return true;
    }
    return false;
  }

 private:
  std::unique_ptr<TraceSource> source_;
  const RequestEdit& edit_;
  bool timed_;
};

Trace edit_trace(const Trace& trace, RequestEdit edit) {
  return {trace.summary().name, trace.summary().format,
          [trace, edit = std::move(edit)] { return std::make_unique<EditedSource>(trace, edit); },
          trace.summary().units};
}

Trace pack_trace(const Trace& trace, TouchedRanges touched) {
  return edit_trace(trace, [touched = std::move(touched)](TraceRequest& request) {
    const Offset first = touched.packed(request.extent.offset);
    if (request.op == TraceOp::kDiscard) {
      request.extent.length = touched.packed(request.extent.end()) - first;
    }
    request.extent.offset = first;
    return request.op == TraceOp::kFlush || request.extent.length > 0_B;
  });
}

Trace wrap_trace(const Trace& trace, Bytes room) {
  if (trace.summary().largest_request > room) {
    throw Failure(fmt::format("the trace has a request of {}, and the disk holds only {}",
                              format_bytes(trace.summary().largest_request), format_bytes(room)));
  }
  log_warning("wrapping the trace around {}: distinct blocks now share places, which adds hits",
              format_bytes(room));
  return edit_trace(trace, [room](TraceRequest& request) {
    Extent& extent = request.extent;
    extent.length = std::min(extent.length, room);
    extent.offset = {std::min(extent.offset.value % room.count, (room - extent.length).count)};
    return true;
  });
}

Trace shrink_trace(const Trace& trace, Bytes room, bool may_wrap) {
  const std::string span = format_bytes(trace.summary().address_space);
  // Coarse granules first: they keep neighbours at their distances, which a policy can see.
  for (const Bytes granule : {1_MiB, 64_KiB, 4_KiB}) {
    TouchedRanges touched(trace, TouchedRanges::Of::kReadsAndWrites, granule);
    if (touched.total() > room) continue;
    log_info("the trace spans {}; closing the gaps between its {} pieces packs it into {}", span,
             format_bytes(granule), format_bytes(touched.total()));
    return pack_trace(trace, std::move(touched));
  }
  if (may_wrap) return wrap_trace(trace, room);
  throw Failure(
      fmt::format("the trace touches {} ({} bytes), and the disk holds {} ({}). Use a larger one "
                  "(a sparse file will do), or give --wrap to let distinct blocks share places",
                  format_bytes(trace.working_set()), trace.working_set().count, format_bytes(room),
                  room.count));
}

bool align_request(TraceRequest& request, Bytes sector_size) {
  if (request.op != TraceOp::kDiscard) {
    request.extent = widen_to(request.extent, sector_size);
    return true;
  }
  const Offset first = widen_to({request.extent.offset, 0_B}, sector_size).end();
  const Offset end = widen_to({request.extent.end(), 0_B}, sector_size).offset;
  if (end <= first) return false;
  request.extent = {first, end - first};
  return true;
}

}  // namespace

Trace only_reads(const Trace& trace) {
  if (trace.summary().reads == 0) throw Failure(trace.summary().name + " has no reads");
  return edit_trace(trace, [](TraceRequest& request) { return request.op == TraceOp::kRead; });
}

Trace fit_trace(const Trace& trace, Bytes disk_size, Bytes sector_size, bool may_wrap) {
  const Bytes room = blocks_to_bytes(disk_size.count / kBlockSize);
  Trace fitted =
      trace.summary().address_space <= room ? trace : shrink_trace(trace, room, may_wrap);
  if (sector_size.count == kSectorSize) return fitted;
  return edit_trace(fitted,
                    [=](TraceRequest& request) { return align_request(request, sector_size); });
}

Trace buffer_trace(const Trace& trace) {
  constexpr uint64_t kMaxBuffered = uint64_t{1} << 23U;  // 256 MiB of requests.
  const TraceSummary& summary = trace.summary();
  if (summary.requests + summary.discards > kMaxBuffered || summary.format == kGeneratedFormat) {
    return trace;
  }
  std::vector<TraceRequest> requests;
  requests.reserve(summary.requests + summary.discards);
  const RequestEdit keep = [](TraceRequest&) { return true; };
  EditedSource source(trace, keep);
  for (TraceRequest request; source.next(request);) requests.push_back(request);
  return make_trace(std::move(requests), summary.name, summary.format);
}

}  // namespace tenure
