#include "replay/trace/text_source.h"

#include <algorithm>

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
  while (lines_.next(line_)) {
    split_fields(line_, separator_, fields_);
    if (fields_.empty() || (is_comment(fields_) && !is_row_with_hash(fields_))) continue;
    Row row = Row::kNoRequest;
    try {
      row = parse(fields_, request);
    } catch (const BadRow& bad) {
      lines_.fail(bad.what());
    }
    if (row == Row::kProse && is_quoted_row()) {
      lines_.fail(
          "the whole row is in quotes, as a spreadsheet saves a row that it has in one cell. "
          "Use the file as it was exported, or split the cells into columns");
    }
    if (row == Row::kProse && has_requests_ && prose_line_ == 0) {
      prose_line_ = lines_.number();
      prose_ = quote_field(line_);
    }
    if (row != Row::kRequest) continue;
    if (prose_line_ != 0) {
      throw Failure(fmt::format("{} line {}: {} is not a request: remove it, or start it with #",
                                lines_.name(), prose_line_, prose_));
    }
    has_requests_ = true;
    mend_time(request.time);
    return true;
  }
  finish();
  return false;
}

bool TextSource::is_quoted_row() const {
  if (fields_.size() != 1 || separator_ == kBlanks) return false;
  Fields inner;
  split_fields(fields_[0], separator_, inner);
  return std::ranges::count_if(inner, [](std::string_view field) {
           return field.find_first_of("0123456789") == 0;
         }) >= 3;
}

void TextSource::mend_time(Duration& time) {
  const Duration step(static_cast<uint64_t>(time.count()) -
                      static_cast<uint64_t>(last_time_.count()));
  const bool wrapped = has_wrapped(time);
  if (!wrapped && (sound_times_ == 0 || step <= kMaxTraceDuration)) {
    // One that is years behind must not make strays of all that follow it.
    if (sound_times_++ == 0 || step > Duration(0)) last_time_ = time;
    return;
  }
  ++(wrapped ? wrapped_times_ : stray_times_);
  if (mended_line_ == 0) mended_line_ = lines_.number();
  time = last_time_;
}

void TextSource::finish() {
  // More than a few mean a wrong unit, or a wrong first row.
  if (stray_times_ > sound_times_ / 100 + (sound_times_ > 1 ? 1 : 0)) {
    throw Failure(fmt::format(
        "{} line {}: its time is more than the limit of two years after those before it. Correct "
        "the times, or set --time-unit",
        lines_.name(), mended_line_));
  }
  if (warned_->exchange(true)) return;
  if (const uint64_t mended = wrapped_times_ + stray_times_; mended > 0) {
    log_warning("{} line {}: its time {}, so the time before it is used{}", lines_.name(),
                mended_line_, stray_times_ == 0 ? "has wrapped" : "is years after the others",
                mended > 1 ? fmt::format("; the same goes for {} more", mended - 1) : "");
  }
  if (prose_line_ != 0) {
    log_warning("{} line {}: {} is not a request; taking it as the start of a trailer",
                lines_.name(), prose_line_, prose_);
  }
}

}  // namespace tenure
