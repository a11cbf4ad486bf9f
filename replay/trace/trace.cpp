#include "replay/trace/trace.h"

#include <fmt/core.h>

#include <algorithm>
#include <bitset>
#include <mutex>
#include <unordered_map>

#include "base/block_key.h"
#include "base/log.h"
#include "base/result.h"

namespace tenure {
namespace {

constexpr Bytes kDeviceAlignment = 1_MiB;
/// Traces that are merged from several processors or hosts step back by up to this much.
constexpr auto kTraceJitter = std::chrono::minutes(1);

/// Turns recorded times into ones that start at 0 and never step back.
class TraceClock {
 public:
  Duration advance(Duration recorded) {
    const auto bits = static_cast<uint64_t>(recorded.count());
    if (!std::exchange(started_, true)) origin_ = bits;
    const Duration time(static_cast<int64_t>(bits - origin_));
    now_ = std::max(now_, time);
    if (time < now_ - kTraceJitter) {
      disordered_ = true;
    } else {
      earliest_ = std::min(earliest_, time);
    }
    return now_;
  }
  [[nodiscard]] Duration span() const { return now_ - earliest_; }
  [[nodiscard]] bool disordered() const { return disordered_; }

 private:
  bool started_ = false;
  uint64_t origin_ = 0;
  Duration now_{0};
  Duration earliest_{0};
  bool disordered_ = false;
};

void count_request(const TraceRequest& request, TraceSummary& summary) {
  if (request.op == TraceOp::kDiscard) ++summary.discards;
  if (!request.moves_data()) return;
  ++summary.requests;
  summary.largest_request = std::max(summary.largest_request, request.extent.length);
  if (request.op == TraceOp::kRead) {
    ++summary.reads;
    summary.block_reads += request.blocks();
    summary.read_bytes += request.extent.length;
  } else {
    summary.block_writes += request.blocks();
    summary.written_bytes += request.extent.length;
  }
}

/// Moves each request to its device's place in the common address space.
class PlacedSource : public TraceSource {
 public:
  PlacedSource(std::unique_ptr<TraceSource> source, const TraceSummary& summary,
               const std::vector<Extent>& devices)
      : source_(std::move(source)), summary_(summary), devices_(devices) {}

  bool next(TraceRequest& request) override {
    while (source_->next(request)) {
      request.time = summary_.duration ? clock_.advance(request.time)
                                       : Trace::kUntimedGap * static_cast<int64_t>(requests_);
      if (request.moves_data()) ++requests_;
      if (place(request)) return true;
    }
    require_unchanged(requests_ == summary_.requests);
    return false;
  }

 private:
  bool place(TraceRequest& request) const {
    if (request.op == TraceOp::kFlush) return true;
    require_unchanged(request.device < devices_.size());
    const Extent& device = devices_[request.device];
    const Offset limit{device.length.count};
    Extent& extent = request.extent;
    if (request.moves_data()) {
      require_unchanged(extent.end() <= limit && extent.length <= summary_.largest_request);
    } else {  // What is never read or written is not part of the address space.
      if (extent.offset >= limit) return false;
      extent.length = std::min(extent.length, limit - extent.offset);
    }
    extent.offset = device.offset + Bytes{extent.offset.value};
    return true;
  }

  void require_unchanged(bool unchanged) const {
    if (!unchanged) throw Failure(summary_.name + " changed while it was being read");
  }

  std::unique_ptr<TraceSource> source_;
  const TraceSummary& summary_;
  const std::vector<Extent>& devices_;
  TraceClock clock_;
  uint64_t requests_ = 0;
};

class MemorySource : public TraceSource {
 public:
  explicit MemorySource(const std::vector<TraceRequest>& requests) : requests_(requests) {}

  bool next(TraceRequest& request) override {
    if (position_ == requests_.size()) return false;
    request = requests_[position_++];
    return true;
  }

 private:
  const std::vector<TraceRequest>& requests_;
  size_t position_ = 0;
};

/// Gives each device its offset, and returns where the last one ends.
Bytes place_devices(std::vector<Extent>& devices, const std::string& name) {
  Offset end;
  for (Extent& device : devices) {
    device.offset = {(end.value + kDeviceAlignment.count - 1) & ~(kDeviceAlignment.count - 1)};
    end = device.end();
    if (end.value >= BlockKey::kMaxVolumeSize.count) {
      throw Failure(name + ": its devices together span more than the limit of 64 PiB");
    }
  }
  return {end.value};
}

Bytes count_distinct_blocks(TraceSource& source) {
  constexpr size_t kGroup = 256;
  std::unordered_map<uint64_t, std::bitset<kGroup>> groups;
  for (TraceRequest request; source.next(request);) {
    if (!request.moves_data()) continue;
    for (uint64_t block = request.first_block(); block < request.end_block();) {
      std::bitset<kGroup>& group = groups[block / kGroup];
      const uint64_t count = std::min(request.end_block() - block, kGroup - block % kGroup);
      group |= std::bitset<kGroup>().set() >> (kGroup - count) << (block % kGroup);
      block += count;
    }
  }
  uint64_t blocks = 0;
  for (const auto& [number, group] : groups) blocks += group.count();
  return blocks_to_bytes(blocks);
}

}  // namespace

struct Trace::State {
  Opener open;
  TraceSummary summary;
  std::vector<Extent> devices;
  std::mutex working_set_mutex;
  std::optional<Bytes> working_set;
};

Trace::Trace(std::string name, std::string format, Opener open, TraceUnits units)
    : state_(std::make_shared<State>()) {
  state_->open = std::move(open);
  TraceSummary& summary = state_->summary;
  summary.name = std::move(name);
  summary.format = std::move(format);
  summary.units = std::move(units);
  std::vector<Extent>& devices = state_->devices;
  TraceClock clock;
  const std::unique_ptr<TraceSource> source = state_->open();
  for (TraceRequest request; source->next(request);) {
    if (clock.advance(request.time) > kMaxTraceDuration) {
      throw Failure(fmt::format(
          "{}: request {} comes more than the limit of two years after the first. Correct its "
          "time, or set --time-unit",
          summary.name, summary.requests + 1));
    }
    count_request(request, summary);
    if (request.device >= devices.size()) devices.resize(size_t{request.device} + 1);
    if (request.moves_data()) {
      Bytes& size = devices[request.device].length;
      size = std::max(size, blocks_to_bytes(request.end_block()));
    }
  }
  if (summary.requests == 0) {
    throw Failure(
        fmt::format("{} has no reads or writes when read as {}", summary.name, summary.format));
  }
  summary.devices = static_cast<uint32_t>(devices.size());
  summary.address_space = place_devices(devices, summary.name);
  if (clock.span() > Duration(0)) summary.duration = clock.span();
  if (clock.disordered()) {
    log_warning(
        "{}: its times step back by over a minute. Requests are taken in the file's order; "
        "sort it if that is not the order in which they came",
        summary.name);
  }
}

const TraceSummary& Trace::summary() const { return state_->summary; }

Offset Trace::device_start(uint32_t device) const { return state_->devices.at(device).offset; }

std::unique_ptr<TraceSource> Trace::read() const {
  return std::make_unique<PlacedSource>(state_->open(), state_->summary, state_->devices);
}

Bytes Trace::working_set() const {
  const std::scoped_lock lock(state_->working_set_mutex);
  if (!state_->working_set) state_->working_set = count_distinct_blocks(*read());
  return *state_->working_set;
}

Trace::Opener open_from_memory(std::vector<TraceRequest> requests) {
  auto kept = std::make_shared<const std::vector<TraceRequest>>(std::move(requests));
  return [kept] { return std::make_unique<MemorySource>(*kept); };
}

Trace make_trace(std::vector<TraceRequest> requests, std::string name, std::string format) {
  return {std::move(name), std::move(format), open_from_memory(std::move(requests))};
}

}  // namespace tenure
