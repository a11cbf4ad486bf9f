#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "replay/trace/input.h"

namespace tenure {

struct TextEncoding {
  size_t unit = 1;  ///< Bytes in a code unit: 2 for UTF-16, 4 for UTF-32.
  bool big_endian = false;
  size_t mark = 0;  ///< Length of the byte-order mark.
};

/// How a file that starts like this is encoded. Nothing if it is not text.
std::optional<TextEncoding> detect_encoding(std::string_view start);

/// The lines of a text trace, whatever its encoding and line endings. UTF-16 and UTF-32 come out
/// as UTF-8, and anything else as it is.
class LineReader {
 public:
  static constexpr size_t kMaxLine = size_t{1} << 20U;

  explicit LineReader(StoredTrace stored);

  /// False at the end. The line lasts until the next call.
  bool next(std::string_view& line);
  /// Of the last line, from 1.
  [[nodiscard]] uint64_t number() const { return number_; }
  [[nodiscard]] const std::string& name() const { return bytes_.name(); }

  /// Throws Failure: "FILE line N: cause".
  [[noreturn]] void fail(std::string_view cause) const;

 private:
  bool decode_more();

  ByteStream bytes_;
  TextEncoding encoding_;
  std::string text_;
  size_t position_ = 0;
  uint64_t number_ = 0;
  bool after_return_ = false;
};

}  // namespace tenure
