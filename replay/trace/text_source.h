#pragma once

#include <atomic>
#include <memory>

#include "replay/trace/fields.h"
#include "replay/trace/lines.h"

namespace tenure {

/// Whether the line starts with #, other than as a spreadsheet's error such as #N/A does.
bool is_comment(const Fields& fields);

/// The common part of the text formats. It skips empty lines and # comments, allows prose above
/// the first row and below the last, gives every bad row its line number, and mends the few times
/// that are years off.
class TextSource : public TraceSource {
 public:
  /// Shared by the passes over one file, so that only one of them warns.
  using Warned = std::shared_ptr<std::atomic<bool>>;

  bool next(TraceRequest& request) final;

 protected:
  enum class Row : uint8_t {
    kRequest,
    kNoRequest,  ///< Belongs to the format, but asks for no I/O.
    kProse,      ///< Bears no likeness to a row.
  };

  TextSource(const StoredTrace& stored, char separator, Warned warned)
      : lines_(stored), separator_(separator), warned_(std::move(warned)) {}

  /// `fields` is not empty. Throws BadRow.
  virtual Row parse(const Fields& fields, TraceRequest& request) = 0;

  /// Whether a line that looks like a comment is a row all the same.
  [[nodiscard]] virtual bool is_row_with_hash(const Fields& /*fields*/) const { return false; }

  /// Whether the format is known to write this for a time that it cannot express.
  [[nodiscard]] virtual bool has_wrapped(Duration /*time*/) const { return false; }

  [[nodiscard]] bool has_requests() const { return has_requests_; }
  [[nodiscard]] std::string_view line() const { return line_; }
  [[nodiscard]] uint64_t line_number() const { return lines_.number(); }

 private:
  [[nodiscard]] bool is_quoted_row() const;
  void mend_time(Duration& time);
  void finish();

  LineReader lines_;
  char separator_;
  Warned warned_;
  std::string_view line_;
  Fields fields_;
  bool has_requests_ = false;
  uint64_t prose_line_ = 0;  // The first since the last request, or 0.
  std::string prose_;
  Duration last_time_{0};
  uint64_t sound_times_ = 0;
  uint64_t wrapped_times_ = 0;
  uint64_t stray_times_ = 0;
  uint64_t mended_line_ = 0;  // The first, or 0.
};

}  // namespace tenure
