#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace tenure {

/// As much of HTTP as a scraper needs: one GET or HEAD a connection.
class MetricsRequest {
 public:
  static constexpr const char* kTerminator = "\r\n\r\n";

  explicit MetricsRequest(std::string_view head);

  /// The whole response, unless the request asks for the metrics.
  [[nodiscard]] const std::optional<std::string>& refusal() const { return refusal_; }
  [[nodiscard]] std::string response(std::string_view metrics) const;
  [[nodiscard]] std::string unavailable() const;

 private:
  [[nodiscard]] std::string compose(std::string_view status, std::string_view body) const;

  bool wants_body_ = true;
  std::optional<std::string> refusal_;
};

}  // namespace tenure
