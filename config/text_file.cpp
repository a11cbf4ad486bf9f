#include "config/text_file.h"

#include <fmt/core.h>
#include <iconv.h>

#include <array>
#include <cerrno>
#include <fstream>

#include "base/result.h"
#include "base/text.h"

namespace tenure {
namespace {

/// Without a byte order mark, the zero byte of an ASCII first character gives UTF-16 away.
const char* wide_encoding(std::string_view saved) {
  if (saved.size() < 2) return nullptr;
  if (saved.starts_with("\xfe\xff") || saved[0] == '\0') return "UTF-16BE";
  if (saved.starts_with("\xff\xfe") || saved[1] == '\0') return "UTF-16LE";
  return nullptr;
}

std::string wide_to_utf8(std::string wide, const char* encoding, const std::string& origin) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) {
    throw Failure(origin + " is UTF-16, which this system cannot convert; save it as UTF-8");
  }
  std::string text(wide.size() * 2, '\0');
  char* in = wide.data();
  char* out = text.data();
  size_t in_left = wide.size();
  size_t out_left = text.size();
  const bool failed = iconv(converter, &in, &in_left, &out, &out_left) == static_cast<size_t>(-1);
  iconv_close(converter);
  if (failed) throw Failure(origin + " is not text; save it as UTF-8");
  text.resize(text.size() - out_left);
  return text;
}

}  // namespace

std::string decode_text(std::string_view saved, const std::string& origin) {
  std::string text(saved);
  if (const char* encoding = wide_encoding(saved)) {
    text = wide_to_utf8(std::move(text), encoding, origin);
  }
  if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);

  size_t kept = 0;
  bool after_return = false;
  for (const char letter : text) {
    if (letter != '\n' || !after_return) text[kept++] = letter == '\r' ? '\n' : letter;
    after_return = letter == '\r';
  }
  text.resize(kept);
  return text;
}

std::string read_text_file(const std::string& path, Bytes limit) {
  std::ifstream file(path, std::ios::binary);
  std::string saved;
  std::array<char, 65536> chunk{};
  while (file) {
    file.read(chunk.data(), chunk.size());
    saved.append(chunk.data(), static_cast<size_t>(file.gcount()));
    if (saved.size() > limit.count) {
      throw Failure(fmt::format("{} is larger than the limit of {}", path, format_bytes(limit)));
    }
  }
  if (!file.eof()) Status::from_errno(errno, "cannot read " + path).or_throw();
  return decode_text(saved, path);
}

}  // namespace tenure
