#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "policies/registry.h"

namespace tenure {

/// Reads and validates policy parameters. Each getter throws UsageError for a bad value.
class ParameterReader {
 public:
  struct Range {
    double low = 0;
    double high = 0;
  };

  explicit ParameterReader(const PolicyParameters& given) : given_(given) {}

  double number(const std::string& key, double fallback, Range range);
  uint32_t whole_number(const std::string& key, uint32_t fallback, Range range);
  bool flag(const std::string& key, bool fallback);
  /// Numbers separated by commas.
  std::vector<double> numbers(const std::string& key, std::vector<double> fallback, Range range);

  /// The keys that were asked for.
  [[nodiscard]] const std::vector<std::string>& known() const { return known_; }
  /// Throws UsageError if a key was given that nothing asked for.
  void refuse_unknown() const;

 private:
  const std::string* find(const std::string& key);

  const PolicyParameters& given_;
  std::vector<std::string> known_;
};

}  // namespace tenure
