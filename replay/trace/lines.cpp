#include "replay/trace/lines.h"

#include <fmt/core.h>

#include "base/result.h"

namespace tenure {
namespace {

using namespace std::string_view_literals;

constexpr size_t kEncodingSample = 256;
constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";
constexpr uint32_t kByteOrderMark = 0xfeff;

uint32_t code_unit(std::string_view bytes, const TextEncoding& encoding) {
  uint32_t value = 0;
  for (size_t i = 0; i < encoding.unit; ++i) {
    value =
        value << 8U | static_cast<uint8_t>(bytes[encoding.big_endian ? i : encoding.unit - 1 - i]);
  }
  return value;
}

/// Text has no control characters, and in any language its digits and separators are ASCII.
bool is_unmarked_text(std::string_view start, const TextEncoding& encoding) {
  const size_t units = start.size() / encoding.unit;
  size_t ascii = 0;
  for (; start.size() >= encoding.unit; start.remove_prefix(encoding.unit)) {
    const uint32_t unit = code_unit(start, encoding);
    if (unit < ' ' && unit != '\t' && unit != '\n' && unit != '\r') return false;
    if (unit < 0x80) ++ascii;
  }
  return ascii * 8 > units;
}

void append_code_unit(std::string& text, uint32_t unit) {
  constexpr uint32_t kNoBreakSpace = 0xa0;
  if (unit == kByteOrderMark) return;
  if (unit < 0x80 || unit == kNoBreakSpace) {
    text.push_back(unit == kNoBreakSpace ? ' ' : static_cast<char>(unit));
    return;
  }
  // UTF-8, but with each half of a surrogate pair by itself.
  const unsigned more = unit < 0x800 ? 1 : unit < 0x10000 ? 2 : 3;
  text.push_back(static_cast<char>(0xff80U >> more | unit >> (6 * more)));
  for (unsigned left = more; left-- > 0;) {
    text.push_back(static_cast<char>(0x80U | (unit >> (6 * left) & 0x3fU)));
  }
}

}  // namespace

std::optional<TextEncoding> detect_encoding(std::string_view start) {
  start = start.substr(0, kEncodingSample);
  if (start.starts_with("\xff\xfe\0\0"sv)) return TextEncoding{4, false, 4};
  if (start.starts_with("\0\0\xfe\xff"sv)) return TextEncoding{4, true, 4};
  if (start.starts_with("\xff\xfe")) return TextEncoding{2, false, 2};
  if (start.starts_with("\xfe\xff")) return TextEncoding{2, true, 2};
  if (start.find('\0') == std::string_view::npos) return TextEncoding{};
  for (const TextEncoding encoding : {TextEncoding{2, false}, TextEncoding{2, true}}) {
    if (is_unmarked_text(start, encoding)) return encoding;
  }
  return std::nullopt;
}

LineReader::LineReader(StoredTrace stored)
    : bytes_(std::move(stored)),
      encoding_(detect_encoding(bytes_.peek(kEncodingSample)).value_or(TextEncoding{})) {
  bytes_.skip(encoding_.mark);
}

bool LineReader::next(std::string_view& line) {
  if (after_return_ && (position_ < text_.size() || decode_more()) && text_[position_] == '\n') {
    ++position_;
  }
  size_t length = 0;
  while (true) {
    const std::string_view rest = std::string_view(text_).substr(position_);
    while (length < rest.size() && rest[length] != '\n' && rest[length] != '\r') ++length;
    if (length > kMaxLine) {
      ++number_;
      fail("the line is longer than the limit of 1 MiB");
    }
    if (length < rest.size() || !decode_more()) break;
  }
  if (position_ == text_.size()) return false;
  line = std::string_view(text_).substr(position_, length);
  position_ += length;
  after_return_ = position_ < text_.size() && text_[position_++] == '\r';
  ++number_;
  // Files that were joined have a mark at the start of each part.
  if (line.starts_with(kUtf8Mark)) line.remove_prefix(kUtf8Mark.size());
  if (line.ends_with('\x1a')) line.remove_suffix(1);  // DOS's end-of-file byte.
  return true;
}

bool LineReader::decode_more() {
  text_.erase(0, position_);
  position_ = 0;
  const size_t before = text_.size();
  while (text_.size() == before) {
    const std::string_view bytes = bytes_.peek(encoding_.unit);
    if (bytes.empty()) return false;
    if (bytes.size() < encoding_.unit) fail("the file ends in the middle of a character");
    const size_t whole = bytes.size() - bytes.size() % encoding_.unit;
    if (encoding_.unit == 1) {
      text_ += bytes;
    } else {
      for (size_t at = 0; at < whole; at += encoding_.unit) {
        append_code_unit(text_, code_unit(bytes.substr(at), encoding_));
      }
    }
    bytes_.skip(whole);
  }
  return true;
}

void LineReader::fail(std::string_view cause) const {
  throw Failure(fmt::format("{} line {}: {}", name(), number_, cause));
}

}  // namespace tenure
