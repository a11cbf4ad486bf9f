#include "daemon/monitoring/metrics_http.h"

#include <fmt/core.h>

#include <sstream>

namespace tenure {

MetricsRequest::MetricsRequest(std::string_view head) {
  std::istringstream words(std::string(head.substr(0, head.find('\r'))));
  std::string method;
  std::string target;
  std::string version;
  words >> method >> target >> version;
  wants_body_ = method != "HEAD";
  if (!version.starts_with("HTTP/1.")) {
    refusal_ = compose("400 Bad Request", "This is not an HTTP/1 request.\n");
  } else if (method != "GET" && method != "HEAD") {
    refusal_ = compose("405 Method Not Allowed", "Use GET.\n");
  } else if (target.substr(0, target.find('?')) != "/metrics") {
    refusal_ = compose("404 Not Found", "Tenure's metrics are at /metrics.\n");
  }
}

std::string MetricsRequest::response(std::string_view metrics) const {
  return compose("200 OK", metrics);
}

std::string MetricsRequest::unavailable() const {
  return compose("503 Service Unavailable", "Tenure is stopping.\n");
}

std::string MetricsRequest::compose(std::string_view status, std::string_view body) const {
  return fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
      "Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
      status, body.size(), wants_body_ ? body : "");
}

}  // namespace tenure
