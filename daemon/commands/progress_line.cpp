#include "daemon/commands/progress_line.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cstdio>

#include "base/text.h"

namespace tenure {

ProgressLine::~ProgressLine() {
  if (on_screen_) std::fputs("\r\033[K", stderr);
}

void ProgressLine::show(WriteOutProgress progress) {
  if (progress.total == 0_B) return;
  const std::string text = fmt::format(
      "{}: {} of {} ({}%)", progress.rebuilds ? "Rebuilding the mirror" : "Writing dirty data",
      format_bytes(progress.written), format_bytes(progress.total),
      progress.written * 100 / progress.total);
  const auto now = std::chrono::steady_clock::now();
  if (::isatty(STDERR_FILENO) == 1) {
    std::fprintf(stderr, "\r%s\033[K", text.c_str());
    on_screen_ = true;
  } else if (now >= next_line_) {
    std::fprintf(stderr, "%s\n", text.c_str());
    next_line_ = now + std::chrono::seconds(5);
  }
}

}  // namespace tenure
