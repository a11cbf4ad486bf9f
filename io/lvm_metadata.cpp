#include "io/lvm_metadata.h"

#include <algorithm>
#include <charconv>
#include <map>
#include <string>

namespace tenure {
namespace {

/// `name { ... }`, with each `key = value` or `key = [values]` as a list of words.
struct LvmSection {
  std::string name;
  std::map<std::string, std::vector<std::string>> values;
  std::vector<LvmSection> sections;

  [[nodiscard]] std::string word(const std::string& key, size_t index = 0) const {
    const auto found = values.find(key);
    return found != values.end() && index < found->second.size() ? found->second[index] : "";
  }
  [[nodiscard]] uint64_t number(const std::string& key, size_t index = 0) const {
    const std::string digits = word(key, index);
    uint64_t value = 0;
    std::from_chars(digits.data(), digits.data() + digits.size(), value);
    return value;
  }
  [[nodiscard]] std::vector<LvmSection> within(const std::string& section) const {
    const auto found = std::ranges::find(sections, section, &LvmSection::name);
    return found != sections.end() ? found->sections : std::vector<LvmSection>();
  }
};

/// A word, a string with its opening quote, or one of {}[]=. Empty at the end.
std::string_view take_lvm_token(std::string_view& text) {
  const auto skip_to = [&text](size_t at) { text.remove_prefix(std::min(at, text.size())); };
  for (skip_to(text.find_first_not_of(" \t\n,")); text.starts_with('#');) {
    skip_to(text.find('\n'));
    skip_to(text.find_first_not_of(" \t\n,"));
  }
  const bool quoted = text.starts_with('"');
  size_t end = quoted ? 1 : std::max<size_t>(1, text.find_first_of(" \t\n,{}[]="));
  while (quoted && end < text.size() && text[end] != '"') end += text[end] == '\\' ? 2 : 1;
  const std::string_view token = text.substr(0, end);
  skip_to(token.size() + (quoted ? 1 : 0));
  return token;
}

void parse_lvm_section(std::string_view& text, LvmSection& section, int depth) {
  constexpr int kDeepest = 8;
  const auto unquoted = [](std::string_view word) {
    return std::string(word.substr(word.starts_with('"') ? 1 : 0));
  };
  for (std::string_view key = take_lvm_token(text); !key.empty() && key != "}";
       key = take_lvm_token(text)) {
    if (take_lvm_token(text) == "{") {
      if (depth == kDeepest) text = {};
      section.sections.push_back({.name = std::string(key)});
      parse_lvm_section(text, section.sections.back(), depth + 1);
      continue;
    }
    std::vector<std::string>& words = section.values[std::string(key)];
    std::string_view word = take_lvm_token(text);
    if (word != "[") {
      words.push_back(unquoted(word));
      continue;
    }
    for (word = take_lvm_token(text); !word.empty() && word != "]"; word = take_lvm_token(text)) {
      words.push_back(unquoted(word));
    }
  }
}

}  // namespace

std::vector<LogicalVolume> logical_volumes_on(std::string_view metadata, std::string_view pv_uuid) {
  LvmSection top;
  parse_lvm_section(metadata, top, 0);
  if (top.sections.empty()) return {};
  const LvmSection& group = top.sections.front();
  const std::vector<LvmSection> members = group.within("physical_volumes");
  const auto member = std::ranges::find_if(
      members, [pv_uuid](const LvmSection& each) { return each.word("id") == pv_uuid; });
  if (member == members.end()) return {};

  const Bytes extent_size{group.number("extent_size") * kSectorSize};
  const Offset first_extent{member->number("pe_start") * kSectorSize};
  std::vector<LogicalVolume> volumes;
  for (const LvmSection& described : group.within("logical_volumes")) {
    LogicalVolume volume;
    for (const LvmSection& segment : described.sections) {
      const bool is_here =
          segment.number("stripe_count") == 1 && segment.word("stripes") == member->name;
      if (!is_here && volume.extents.empty()) break;
      if (!is_here) continue;
      volume.extents.push_back({first_extent + extent_size * segment.number("stripes", 1),
                                extent_size * segment.number("extent_count")});
    }
    if (!volume.extents.empty()) volumes.push_back(volume);
  }
  return volumes;
}

}  // namespace tenure
