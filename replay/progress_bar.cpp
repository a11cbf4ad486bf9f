#include "replay/progress_bar.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <condition_variable>
#include <cstdio>
#include <mutex>

#include "base/units.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

std::string progress_line(const std::string& label, double share, Duration elapsed) {
  constexpr size_t kWidth = 30;
  const auto filled = static_cast<size_t>(share * kWidth);
  std::string line = fmt::format("{} [{}{}] {:3.0f}%", label, std::string(filled, '#'),
                                 std::string(kWidth - filled, '.'), share * 100);
  if (share > 0.01 && elapsed > 1s) {
    const auto left = static_cast<uint64_t>(to_seconds(elapsed) * (1 - share) / share);
    line += fmt::format("  {}:{:02} left", left / 60, left % 60);
  }
  return line;
}

void paint_progress(const std::stop_token& stop, const std::string& label,
                    const std::function<double()>& share) {
  constexpr const char* kWipeLine = "\r\x1b[K";
  const auto start = std::chrono::steady_clock::now();
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any stopped;
  do {
    const Duration elapsed = std::chrono::steady_clock::now() - start;
    const std::string line = progress_line(label, std::clamp(share(), 0.0, 1.0), elapsed);
    std::fputs((kWipeLine + line).c_str(), stderr);
  } while (!stopped.wait_for(lock, stop, 200ms, [&] { return stop.stop_requested(); }));
  std::fputs(kWipeLine, stderr);
}

}  // namespace

ProgressBar::ProgressBar(std::string label, std::function<double()> share) {
  if (::isatty(STDERR_FILENO) == 0) return;
  painter_ = std::jthread(paint_progress, std::move(label), std::move(share));
}

}  // namespace tenure
