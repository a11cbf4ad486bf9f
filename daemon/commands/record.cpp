#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdio>

#include <filesystem>
#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/output_file.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/control/recording.h"
#include "io/backends.h"

namespace tenure {
namespace {

constexpr Duration kCollectEvery = std::chrono::milliseconds(125);

/// A trace that holds only whole rows, also after a failed write.
class TraceFile {
 public:
  TraceFile(std::string path, bool replace)
      : path_(std::move(path)),
        file_(::open(path_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | (replace ? O_TRUNC : O_EXCL),
                     0600)) {
    if (!file_) Status::from_errno(errno, "cannot create " + path_).or_throw();
    append(TraceBatch::kHeader);
  }

  void append(std::string_view rows) {
    for (std::string_view rest = rows; !rest.empty();) {
      const ssize_t written = ::write(file_.get(), rest.data(), rest.size());
      if (written < 0) {
        const Status failure = Status::from_errno(errno, "cannot write " + path_);
        std::ignore = ::ftruncate(file_.get(), size_);
        failure.or_throw();
      }
      rest.remove_prefix(static_cast<size_t>(written));
    }
    size_ += static_cast<off_t>(rows.size());
  }

 private:
  std::string path_;
  FileDescriptor file_;
  off_t size_ = 0;
};

void refuse_output(const std::string& path, bool force, const std::string& state_dir) {
  refuse_storage_as_output(path, "--output", state_dir);
  std::error_code none;
  if (!force && std::filesystem::exists(path, none))
    throw Failure(path + " exists; give another --output, or --force to replace it");
}

/// Takes the signals that end a recording, in place of their usual effect.
class RecordingEnd {
 public:
  RecordingEnd() {
    sigemptyset(&signals_);
    for (const int signal : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals_, signal);
    ::sigprocmask(SIG_BLOCK, &signals_, nullptr);
  }

  /// Whether one has come, by the end of the pause.
  bool wait(Duration pause) {
    const timespec limit = to_timespec(taken_ > 0 ? Duration::zero() : pause);
    if (::sigtimedwait(&signals_, nullptr, &limit) > 0) ++taken_;
    return taken_ > 0;
  }

  /// After one signal the last rows are still worth a short wait, and after two none.
  RecordPatience patience() {
    return [this]() -> Duration {
      if (!wait(Duration::zero())) return std::chrono::seconds(30);
      return std::chrono::seconds(taken_ == 1 ? 5 : 0);
    };
  }

 private:
  sigset_t signals_{};
  int taken_ = 0;
};

struct RecordTotals {
  uint64_t requests = 0;
  uint64_t dropped = 0;
  Duration time{0};
};

/// Collects until the time is up or a signal comes.
void collect_trace(const std::string& socket, RecordRequest request, Duration limit,
                   RecordingEnd& end, TraceFile& file, RecordTotals& totals) {
  const auto start = std::chrono::steady_clock::now();
  while (!request.last) {
    const bool interrupted = end.wait(std::min(kCollectEvery, limit - totals.time));
    totals.time = std::chrono::steady_clock::now() - start;
    request.last = interrupted || totals.time >= limit;
    const RecordAnswer batch = ask_for_recording(socket, request, end.patience());
    file.append(batch.rows);
    totals.requests += batch.requests;
    totals.dropped += batch.dropped;
    if (batch.dropped > 0)
      file.append(fmt::format("# {} requests were dropped here\n", batch.dropped));
    if (::isatty(STDERR_FILENO) == 1) {
      fmt::print(stderr, "\rRecording for {:.0f} s: {} requests, {} dropped. Ctrl-C ends it.\033[K",
                 to_seconds(totals.time), totals.requests, totals.dropped);
    }
  }
}

/// For when this side has failed; the daemon may be gone too.
void abandon_recording(const std::string& socket, uint64_t recording) {
  try {
    ask_for_recording(socket, {recording, true}, [] { return std::chrono::milliseconds(500); });
  } catch (const Failure&) {
    return;
  }
}

int run_record(const Arguments& arguments) {
  const Duration limit = arguments.parsed("--duration", parse_duration).value_or(Duration::max());
  if (limit <= Duration::zero()) throw UsageError("--duration must be more than 0");
  const std::string& path = arguments.text("--output");
  const Settings settings = read_settings(arguments, {"control"});
  const std::string socket = control_socket(settings);
  refuse_output(path, arguments.has("--force"), settings.state_dir);
  RecordingEnd end;
  std::signal(SIGXFSZ, SIG_IGN);
  std::signal(SIGPIPE, SIG_IGN);

  const uint64_t recording = ask_for_recording(socket, {}, end.patience()).recording;
  RecordTotals totals;
  std::optional<TraceFile> file;
  std::string error;
  try {
    collect_trace(socket, {recording}, limit, end, file.emplace(path, arguments.has("--force")),
                  totals);
  } catch (const Failure& failure) {
    abandon_recording(socket, recording);
    if (!file) throw;
    error = fmt::format("the recording ended early: {}", failure.what());
  }
  if (::isatty(STDERR_FILENO) == 1) std::fputs("\r\033[K", stderr);
  nlohmann::ordered_json outcome = {{"output", path},
                                    {"seconds", to_seconds(totals.time)},
                                    {"requests", totals.requests},
                                    {"dropped_requests", totals.dropped}};
  if (!error.empty()) outcome["error"] = error;
  if (arguments.has("--json")) {
    fmt::print("{}\n",
               outcome.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace));
  } else {
    fmt::print("Recorded {} requests in {:.1f} s to {}, and dropped {}.\n", totals.requests,
               to_seconds(totals.time), path, totals.dropped);
  }
  if (!error.empty()) throw Failure(error);
  return kExitSuccess;
}

}  // namespace

Command record_command() {
  return {
      "record", "Write a running cache's requests to a trace, for sim and replay",
      settings_flags({"control"},
                     {{"--output", "FILE", "The trace to write, as CSV", true},
                      {"--duration", "TIME", "How long to record (default: until Ctrl-C)"},
                      {"--force", "", "Replace the file if it exists"},
                      json_flag()}),
      "The trace has times, volumes, offsets and sizes, and no data. Put it on a disk that the\n"
      "cache does not serve, or it records its own writes.\n\n"
      "Example:\n  tenure record --output day.csv --duration 24h\n"
      "  tenure sim day.csv --cache-size 2%,5%,10%,20%",
      run_record};
}

}  // namespace tenure
