#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <utility>

namespace tenure {

enum class LogLevel : uint8_t { kDebug, kInfo, kWarning, kError, kOff };

/// Lines below this level are dropped. The default is kInfo.
void set_log_level(LogLevel level);
/// Writes one line to standard error. Safe on any thread.
void log_line(LogLevel level, const std::string& text);

template <typename... Args>
void log_info(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kInfo, fmt::format(format, std::forward<Args>(args)...));
}

template <typename... Args>
void log_warning(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kWarning, fmt::format(format, std::forward<Args>(args)...));
}

template <typename... Args>
void log_error(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kError, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace tenure
