#include "replay/trace/text_source.h"

#include "base/log.h"

namespace tenure {

bool is_comment(const Fields& fields) {
  const std::string_view first = fields.front().substr(0, fields.front().find(','));
  const bool is_error =
      first.find_first_not_of("#/0!?ABCDEFGHIJKLMNOPQRSTUVWXYZ") == std::string_view::npos &&
      (first.ends_with('!') || first.ends_with('?') || first == "#N/A");
  return first.starts_with('#') && !is_error;
}

bool TextSource::next(TraceRequest& request) {
  std::string_view line;
  while (lines_.next(line)) {
    split_fields(line, separator_, fields_);
    if (fields_.empty() || is_comment(fields_)) continue;
    Row row = Row::kNoRequest;
    try {
      row = parse(fields_, request);
    } catch (const BadRow& bad) {
      lines_.fail(bad.what());
    }
    if (row == Row::kProse && has_requests_ && prose_line_ == 0) {
      prose_line_ = lines_.number();
      prose_ = quote_field(line);
    }
    if (row != Row::kRequest) continue;
    if (prose_line_ != 0) {
      throw Failure(fmt::format("{} line {}: {} is not a request: remove it, or start it with #",
                                lines_.name(), prose_line_, prose_));
    }
    has_requests_ = true;
    return true;
  }
  if (prose_line_ != 0 && !warned_->exchange(true)) {
    log_warning("{} line {}: {} is not a request; taking it as the start of a trailer",
                lines_.name(), prose_line_, prose_);
  }
  return false;
}

}  // namespace tenure
