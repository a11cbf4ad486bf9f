#include "policies/parameters.h"

#include <fmt/format.h>

#include <algorithm>
#include <boost/algorithm/string/case_conv.hpp>
#include <boost/algorithm/string/trim.hpp>
#include <charconv>
#include <cmath>

#include "base/result.h"

namespace tenure {
namespace {

double parse_parameter(const std::string& key, const std::string& given,
                       ParameterReader::Range range) {
  const std::string text = boost::trim_copy(given);
  const char* const end = text.data() + text.size();
  double value = 0;
  const auto [stop, error] = std::from_chars(text.data(), end, value);
  if (error != std::errc() || stop != end || std::isnan(value) || value < range.low ||
      value > range.high) {
    throw UsageError(fmt::format("policy parameter {}: \"{}\" is not a number from {} to {}", key,
                                 text, range.low, range.high));
  }
  return value;
}

}  // namespace

const std::string* ParameterReader::find(const std::string& key) {
  known_.push_back(key);
  const auto entry = given_.find(key);
  return entry == given_.end() ? nullptr : &entry->second;
}

double ParameterReader::number(const std::string& key, double fallback, Range range) {
  const std::string* text = find(key);
  return text == nullptr ? fallback : parse_parameter(key, *text, range);
}

uint32_t ParameterReader::whole_number(const std::string& key, uint32_t fallback, Range range) {
  const double value = number(key, fallback, range);
  if (value != std::floor(value)) {
    throw UsageError(fmt::format("policy parameter {}: {} is not a whole number", key, value));
  }
  return static_cast<uint32_t>(value);
}

bool ParameterReader::flag(const std::string& key, bool fallback) {
  const std::string* text = find(key);
  if (text == nullptr) return fallback;
  const std::string word = boost::to_lower_copy(boost::trim_copy(*text));
  if (word == "true" || word == "on" || word == "1") return true;
  if (word == "false" || word == "off" || word == "0") return false;
  throw UsageError(fmt::format("policy parameter {}: \"{}\" is not true or false", key, *text));
}

std::vector<double> ParameterReader::numbers(const std::string& key, std::vector<double> fallback,
                                             Range range) {
  const std::string* text = find(key);
  if (text == nullptr) return fallback;
  std::vector<double> values;
  for (size_t start = 0; start <= text->size();) {
    const size_t comma = std::min(text->find(',', start), text->size());
    values.push_back(parse_parameter(key, text->substr(start, comma - start), range));
    start = comma + 1;
  }
  return values;
}

void ParameterReader::refuse_unknown() const {
  for (const auto& [key, value] : given_) {
    if (std::ranges::find(known_, key) != known_.end()) continue;
    throw UsageError(fmt::format("unknown policy parameter \"{}\"; the parameters are {}", key,
                                 fmt::join(known_, ", ")));
  }
}

}  // namespace tenure
