#include <algorithm>

#include "replay/trace/formats.h"
#include "replay/trace/numbers.h"
#include "replay/trace/text_source.h"

// A line is "MAJOR,MINOR CPU SEQUENCE TIME PID ACTION RWBS SECTOR + SECTORS [PROCESS]".

namespace tenure {
namespace {

enum BlkparseField : uint8_t {
  kEventDevice = 0,
  kEventTime = 3,
  kEventAction = 5,
  kEventRwbs = 6,
  kEventSector = 7,
  kEventPlus = 8,
  kEventSectors = 9,
};

bool starts_with_device(const Fields& fields) {
  if (fields.empty()) return false;
  const std::string_view device = fields[kEventDevice];
  const size_t comma = device.find(',');
  return comma != std::string_view::npos && to_whole_number(device.substr(0, comma)) &&
         to_whole_number(device.substr(comma + 1));
}

bool is_blkparse_event(const Fields& fields) {
  return starts_with_device(fields) && fields.size() > kEventRwbs &&
         fields[kEventAction].size() <= 2 && !to_whole_number(fields[kEventAction]) &&
         to_whole_number(fields[1]) && to_whole_number(fields[2]);
}

/// Each request passes several stages. The earliest one recorded is nearest to what was asked.
std::string earliest_action(const StoredTrace& stored) {
  LineReader lines(stored);
  Fields fields;
  bool dispatched = false;
  for (std::string_view line; lines.next(line);) {
    split_fields(line, kBlanks, fields);
    if (!is_blkparse_event(fields)) continue;
    if (equal_ignoring_case(fields[kEventAction], "q")) return "q";
    dispatched = dispatched || equal_ignoring_case(fields[kEventAction], "d");
  }
  return dispatched ? "d" : "c";
}

std::optional<TraceOp> rwbs_operation(std::string_view rwbs) {
  const auto has = [&](std::string_view letters) {
    return rwbs.find_first_of(letters) != std::string_view::npos;
  };
  if (rwbs.find_first_not_of("RWDNFSAMBEUrwdnfsambeu") != std::string_view::npos) {
    throw BadRow(quote_field(rwbs) + " is not an operation such as R, WS or FWFS");
  }
  if (has("Dd")) return TraceOp::kDiscard;
  if (has("Ww")) return TraceOp::kWrite;
  if (has("Rr")) return TraceOp::kRead;
  return std::nullopt;
}

class BlkparseSource : public TextSource {
 public:
  BlkparseSource(const StoredTrace& stored, std::string action, TraceOptions options, Warned warned)
      : TextSource(stored, kBlanks, std::move(warned)),
        action_(std::move(action)),
        options_(std::move(options)) {}

 private:
  Row parse(const Fields& fields, TraceRequest& request) override {
    if (!starts_with_device(fields)) return other_line(fields);
    if (!is_blkparse_event(fields)) throw BadRow("it is not an event as blkparse prints them");
    in_summary_ = false;
    if (!equal_ignoring_case(fields[kEventAction], action_)) return Row::kNoRequest;
    const std::string_view rwbs = fields[kEventRwbs];
    std::optional<TraceOp> op = rwbs_operation(rwbs);
    request.time =
        time_field(fields[kEventTime], options_.time_unit.value_or(std::chrono::seconds(1)));
    request.device = devices_.number(fields[kEventDevice]);
    if (fields.size() > kEventPlus && fields[kEventPlus] == "+") {
      if (fields.size() <= kEventSectors) throw BadRow("the number of sectors is missing");
      const uint64_t sectors = whole_field(fields[kEventSectors], "number of sectors");
      if (op && sectors > 0) {
        request.op = *op;
        set_extent(request, whole_field(fields[kEventSector], "sector"), options_.sector_size,
                   sectors, options_.sector_size);
        return Row::kRequest;
      }
    } else if (!fields.back().ends_with(']')) {
      throw BadRow("the event has neither \"SECTOR + SECTORS\" nor a process in brackets");
    }
    // No range: a flush, or a command passed through to the drive.
    if (!rwbs.starts_with('F') && !rwbs.starts_with('f')) return Row::kNoRequest;
    request.op = TraceOp::kFlush;
    request.extent = {};
    return Row::kRequest;
  }

  /// An event from before the first has a negative time, which blkparse prints without its sign:
  /// 2^64 ns less a little, and mostly with the seconds cut to 32 bits.
  [[nodiscard]] bool has_wrapped(Duration time) const override {
    constexpr Duration kWrap(UINT64_MAX % (uint64_t{1'000'000'000} << 32U) + 1);
    return time < Duration(0) || (time <= kWrap && time > kWrap - std::chrono::days(365));
  }

  Row other_line(const Fields& fields) {
    const bool heading = fields.size() == 2 && fields[1].ends_with("):");  // "CPU0 (8,0):"
    in_summary_ = in_summary_ || heading || equal_ignoring_case(fields[0], "throughput");
    const bool notice = equal_ignoring_case(fields[0], "input");  // "Input file ... added"
    if (in_summary_ || notice) return Row::kNoRequest;
    const auto is_number = [](std::string_view field) {
      return to_whole_number(field).has_value();
    };
    const size_t comma = fields[0].find(',');
    const bool half_a_device =
        comma != std::string_view::npos && is_number(fields[0].substr(0, comma));
    if (!half_a_device && std::ranges::count_if(fields, is_number) < 3) return Row::kProse;
    throw BadRow("the event does not start with a device, such as 8,0");
  }

  std::string action_;
  TraceOptions options_;
  DeviceNumbers devices_;
  bool in_summary_ = false;
};

}  // namespace

std::optional<TraceFormat> blkparse_format(const StoredTrace& stored, const SampleLines& sample,
                                           const TraceOptions& options) {
  Fields fields;
  const auto is_event = [&](const std::string& line) {
    split_fields(line, kBlanks, fields);
    return is_blkparse_event(fields);
  };
  if (options.format.empty() ? std::ranges::none_of(sample, is_event)
                             : options.format != "blkparse") {
    return std::nullopt;
  }
  return TraceFormat{"blkparse",
                     {options.sector_size, options.sector_size,
                      options.time_unit.value_or(std::chrono::seconds(1))},
                     [stored, options, action = earliest_action(stored),
                      warned = std::make_shared<std::atomic<bool>>()] {
                       return std::make_unique<BlkparseSource>(stored, action, options, warned);
                     }};
}

}  // namespace tenure
