#include "replay/offline/saved_text.h"

#include <fmt/core.h>
#include <iconv.h>

#include <array>
#include <cerrno>
#include <fstream>

#include "base/result.h"
#include "base/text.h"

namespace tenure {
namespace {

std::string saved_utf16_to_utf8(std::string text, const char* encoding, const std::string& path) {
  std::string result(text.size() * 2, '\0');
  char* in = text.data();
  char* out = result.data();
  size_t in_left = text.size();
  size_t out_left = result.size();
  iconv_t converter = iconv_open("UTF-8", encoding);
  const bool failed = iconv(converter, &in, &in_left, &out, &out_left) == static_cast<size_t>(-1);
  iconv_close(converter);
  if (failed) throw Failure(fmt::format("{} is not text; save it as UTF-8", path));
  result.resize(result.size() - out_left);
  return result;
}

}  // namespace

std::string read_saved_text(const std::string& path, Bytes limit) {
  std::ifstream file(path, std::ios::binary);
  std::string text;
  std::array<char, 65536> chunk{};
  while (file) {
    file.read(chunk.data(), chunk.size());
    text.append(chunk.data(), static_cast<size_t>(file.gcount()));
    if (text.size() > limit.count) {
      throw Failure(fmt::format("{} is larger than the limit of {}", path, format_bytes(limit)));
    }
  }
  if (!file.eof()) Status::from_errno(errno, "cannot read " + path).or_throw();

  if (text.starts_with("\xff\xfe") || (text.size() > 1 && text[1] == '\0')) {
    text = saved_utf16_to_utf8(std::move(text), "UTF-16LE", path);
  } else if (text.starts_with("\xfe\xff") || (text.size() > 1 && text[0] == '\0')) {
    text = saved_utf16_to_utf8(std::move(text), "UTF-16BE", path);
  }
  if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
  return text;
}

}  // namespace tenure
