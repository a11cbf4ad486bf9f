#include "io/rbd/image_note.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <map>
#include <sstream>
#include <string_view>

namespace tenure {
namespace {

constexpr std::array<std::string_view, 3> kOthersWords = {"none", "unknown", "wrote"};

bool read_note_number(std::string_view text, uint64_t& number, int base = 10) {
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number, base);
  return error == std::errc() && end == text.data() + text.size();
}

bool read_reached(const std::string& text, Custody::Tenancy& tenancy) {
  std::istringstream list(text);
  for (std::string log; std::getline(list, log, ',');) {
    auto& [epoch, pages] = tenancy.reached.emplace_back();
    const size_t colon = log.find(':');
    if (colon == std::string::npos || !read_note_number(log.substr(0, colon), epoch) ||
        !read_note_number(log.substr(colon + 1), pages)) {
      return false;
    }
  }
  return true;
}

}  // namespace

std::optional<ImageNote> ImageNote::decode(const std::string& text) {
  std::map<std::string, std::string> fields;
  std::istringstream words(text);
  for (std::string word; words >> word;) {
    const size_t mark = word.find('=');
    if (mark == std::string::npos) return std::nullopt;
    fields[word.substr(0, mark)] = word.substr(mark + 1);
  }
  ImageNote note{.image = fields["image"], .host = fields["host"], .boot = fields["boot"]};
  const auto others = std::ranges::find(kOthersWords, fields["others"]) - kOthersWords.begin();
  note.tenancy.may_be_dirty = fields["dirty"] != "no";
  bool sound = fields["version"] == "1" && !note.image.empty() &&
               others < std::ssize(kOthersWords) &&
               read_note_number(fields["cache"], note.tenancy.cache, 16) &&
               read_note_number(fields["client"], note.client) &&
               read_reached(fields["reached"], note.tenancy);
  if (fields.contains("modified")) {
    AtRest& rest = note.at_rest.emplace(AtRest{});
    sound &= read_note_number(fields["modified"], rest.modified);
    if (fields.contains("objects"))
      sound &= read_note_number(fields["objects"], rest.digest.emplace(), 16);
  }
  if (!sound) return std::nullopt;
  note.others = static_cast<Custody::Others>(others);
  return note;
}

std::string ImageNote::encode() const {
  std::string reached;
  for (const auto& [epoch, pages] : tenancy.reached)
    reached += fmt::format("{}{}:{}", reached.empty() ? "" : ",", epoch, pages);
  std::string text = fmt::format(
      "version=1 cache={:016x} host={} dirty={} others={} reached={} image={} boot={} client={}",
      tenancy.cache, host, tenancy.may_be_dirty ? "maybe" : "no",
      kOthersWords[static_cast<size_t>(others)], reached, image, boot, client);
  if (at_rest) text += fmt::format(" modified={}", at_rest->modified);
  if (at_rest && at_rest->digest) text += fmt::format(" objects={:016x}", *at_rest->digest);
  return text;
}

}  // namespace tenure
