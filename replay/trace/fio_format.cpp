#include <algorithm>

#include "replay/trace/formats.h"
#include "replay/trace/numbers.h"
#include "replay/trace/text_source.h"

// A line is "FILE ACTION [OFFSET LENGTH]", after a timestamp in version 3.

namespace tenure {
namespace {

bool is_iolog_header(const Fields& fields) {
  return fields.size() == 4 && equal_ignoring_case(fields[0], "fio") &&
         equal_ignoring_case(fields[1], "version") && equal_ignoring_case(fields[3], "iolog");
}

bool is_file_action(std::string_view word) {
  return equal_ignoring_case(word, "add") || equal_ignoring_case(word, "open") ||
         equal_ignoring_case(word, "close");
}

std::optional<TraceOp> iolog_operation(std::string_view word) {
  if (equal_ignoring_case(word, "read")) return TraceOp::kRead;
  if (equal_ignoring_case(word, "write")) return TraceOp::kWrite;
  if (equal_ignoring_case(word, "trim")) return TraceOp::kDiscard;
  if (equal_ignoring_case(word, "sync") || equal_ignoring_case(word, "datasync") ||
      equal_ignoring_case(word, "sync_file_range")) {
    return TraceOp::kFlush;
  }
  return std::nullopt;
}

class IologSource : public TextSource {
 public:
  IologSource(const StoredTrace& stored, const TraceOptions& options, Warned warned)
      : TextSource(stored, kBlanks, std::move(warned)),
        unit_(options.time_unit.value_or(std::chrono::microseconds(1))) {}

 private:
  Row parse(const Fields& fields, TraceRequest& request) override {
    if (is_iolog_header(fields)) return start_log(fields[2]);
    if (version_ == 0) {
      if (fields.size() < 4 || !iolog_operation(fields[fields.size() - 3])) return Row::kProse;
      throw BadRow("a request comes before the line \"fio version 2 iolog\" or its like");
    }
    const size_t file = version_ == 3 ? 1 : 0;
    if (fields.size() == file + 2 && is_file_action(fields.back())) return Row::kNoRequest;
    const std::string_view action = fields.size() > file + 1 ? fields[file + 1] : "";
    const std::optional<TraceOp> op = iolog_operation(action);
    const bool waits = equal_ignoring_case(action, "wait");
    if (!op && !waits && fields.size() != file + 4) return Row::kProse;
    if (!op && !waits) throw BadRow(quote_field(action) + " is not an action of an iolog");
    if (fields.size() != file + 4) throw BadRow("the action needs an offset and a length");

    const uint64_t offset = whole_field(fields[file + 2], "offset");
    if (waits) {
      now_ += offset;
      return Row::kNoRequest;
    }
    if (version_ == 3) now_ = log_start_ + whole_field(fields[0], "time");
    request.op = *op;
    request.time = scale_time(now_, unit_);
    request.device = devices_.number(fields[file]);
    const uint64_t length = whole_field(fields[file + 3], "length");
    return set_extent(request, offset, 1_B, length, 1_B) ? Row::kRequest : Row::kNoRequest;
  }

  /// fio appends a run to an existing log, with a new header and a clock that starts again.
  Row start_log(std::string_view version) {
    if (version != "2" && version != "3") throw BadRow("only iolog versions 2 and 3 can be read");
    version_ = version == "2" ? 2 : 3;
    log_start_ = now_;
    return Row::kNoRequest;
  }

  Duration unit_;
  DeviceNumbers devices_;
  int version_ = 0;
  uint64_t log_start_ = 0;
  uint64_t now_ = 0;
};

}  // namespace

std::optional<TraceFormat> fio_format(const StoredTrace& stored, const SampleLines& sample,
                                      const TraceOptions& options) {
  Fields fields;
  const auto is_header = [&](const std::string& line) {
    split_fields(line, kBlanks, fields);
    return is_iolog_header(fields);
  };
  if (options.format.empty() ? std::ranges::none_of(sample, is_header) : options.format != "fio") {
    return std::nullopt;
  }
  return TraceFormat{"fio",
                     {1_B, 1_B, options.time_unit.value_or(std::chrono::microseconds(1))},
                     [stored, options, warned = std::make_shared<std::atomic<bool>>()] {
                       return std::make_unique<IologSource>(stored, options, warned);
                     }};
}

}  // namespace tenure
