#include "daemon/control/recording.h"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>
#include <utility>

#include "daemon/control/documents.h"
#include "daemon/host/listener.h"
#include "ftl/cache.h"

namespace tenure {
namespace {

std::string record_head(uint64_t recording, uint64_t requests, uint64_t dropped) {
  return nlohmann::json{
             {"recording", recording}, {"requests", requests}, {"dropped_requests", dropped}}
             .dump() +
         "\n";
}

/// Sends the line, and gives all that comes back.
std::string exchange_with_daemon(const std::string& socket_path, const std::string& line,
                                 const RecordPatience& patience) {
  constexpr std::chrono::microseconds kStep(100'000);
  const FileDescriptor socket = connect_unix(socket_path).or_throw();
  const timeval step{.tv_usec = kStep.count()};
  if (::setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &step, sizeof step) != 0 ||
      ::send(socket.get(), line.data(), line.size(), MSG_NOSIGNAL) < 0) {
    Status::from_errno(errno, "cannot write to " + socket_path).or_throw();
  }
  std::string received;
  std::string chunk((64_KiB).count, '\0');
  Duration silence{0};
  while (received.empty() || received.front() == '{') {
    const ssize_t size = ::recv(socket.get(), chunk.data(), chunk.size(), 0);
    if (size == 0) break;
    if (size > 0) {
      received.append(chunk, 0, static_cast<size_t>(size));
      silence = Duration::zero();
    } else if (errno == EAGAIN) {
      silence += kStep;
      if (silence >= patience()) throw Failure("the daemon at " + socket_path + " does not answer");
    } else if (errno != EINTR) {
      Status::from_errno(errno, "no answer from " + socket_path).or_throw();
    }
  }
  return received;
}

}  // namespace

std::optional<RecordRequest> decode_record_request(std::string_view line) {
  try {
    const auto object = nlohmann::json::parse(line);
    if (object.at("command") != "record") return std::nullopt;
    RecordRequest request{.last = object.value("last", false)};
    if (object.contains("recording")) request.recording = object.at("recording").get<uint64_t>();
    return request;
  } catch (const nlohmann::json::exception&) {
    return std::nullopt;
  }
}

std::function<std::string()> answer_record_request(Recorder& recorder, const Cache& cache,
                                                   RecordRequest request) {
  if (!request.recording) {
    Result<uint64_t> started = recorder.start();
    return [text = started.ok() ? record_head(*started, 0, 0) : error_document(started.status())] {
      return text;
    };
  }
  const auto batch = std::make_shared<Result<TraceBatch>>(
      recorder.collect(*request.recording, request.last, cache.stats().volumes));
  return [batch, recording = *request.recording] {
    if (!batch->ok()) return error_document(batch->status());
    TraceBatch& taken = **batch;
    return record_head(recording, taken.requests.size(), taken.dropped) + taken.rows();
  };
}

RecordAnswer ask_for_recording(const std::string& socket_path, RecordRequest request,
                               const RecordPatience& patience) {
  nlohmann::json object = {{"command", "record"}};
  if (request.recording) object.update({{"recording", *request.recording}, {"last", request.last}});
  const std::string text = exchange_with_daemon(socket_path, object.dump() + "\n", patience);
  const size_t end = text.find('\n');
  const auto head = nlohmann::json::parse(text.substr(0, end), nullptr, false);
  if (!head.is_object())
    throw Failure(socket_path + " is not the control socket of a running cache");
  if (head.contains("error")) throw Failure(head.at("error").get<std::string>());
  RecordAnswer answer{head.at("recording"), head.at("requests"), head.at("dropped_requests"),
                      text.substr(end + 1)};
  // The daemon gives up on a client that is slow to read, in the middle of a row if need be.
  answer.rows.resize(answer.rows.rfind('\n') + 1);
  const auto arrived = static_cast<uint64_t>(std::ranges::count(answer.rows, '\n'));
  answer.dropped += std::exchange(answer.requests, arrived) - arrived;
  return answer;
}

}  // namespace tenure
