#include "daemon/control/protocol.h"

#include <fmt/core.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "config/live_settings.h"
#include "config/values.h"
#include "daemon/host/listener.h"

namespace tenure {
namespace {

constexpr auto kControlCommands = std::to_array<std::string_view>(
    {"status", "flush", "set", "detach", "attach", "grow", "replace"});

std::optional<std::string> text_member(const nlohmann::json& object, const char* name) {
  if (!object.contains(name)) return std::nullopt;
  return object.at(name).get<std::string>();
}

void decode_change(const nlohmann::json& object, ControlRequest& request) {
  request.volume_settings = object.value("volume_settings", request.volume_settings);
  for (const auto& [key, text] : request.volume_settings) {
    if (std::ranges::count(kVolumeKeys, key) == 0)
      throw UsageError(fmt::format("unknown setting '{}'", key));
  }
  request.device = text_member(object, "device");
  request.old = text_member(object, "old");
  request.recreate = object.value("recreate", false);
  FormatRequest& format = request.format;
  if (object.contains("size")) format.size = Bytes{object.at("size").get<uint64_t>()};
  if (object.contains("container_size"))
    format.container_size = Bytes{object.at("container_size").get<uint64_t>()};
  if (object.contains("shards")) format.shards = object.at("shards").get<uint32_t>();
  using Kind = ControlRequest::Kind;
  if ((request.kind == Kind::kAttach || request.kind == Kind::kReplace) &&
      request.device.value_or("").empty())
    throw UsageError("it names no device");
  if ((request.kind == Kind::kAttach || !request.volume_settings.empty()) && !request.detach.volume)
    throw UsageError("it names no volume");
}

FileDescriptor send_request(const std::string& socket_path, const ControlRequest& request) {
  Result<FileDescriptor> socket = connect_unix(socket_path);
  if (!socket.ok()) {
    throw Failure(socket.status().message() +
                  (socket.status().code() == EACCES
                       ? "; run this as the daemon's user"
                       : "; is 'tenure serve' running with this --control path?"));
  }
  // The other commands take as long as the disks do.
  const timeval patience{.tv_sec = request.kind == ControlRequest::Kind::kStatus ? 30 : 0};
  const std::string line = encode_request(request);
  if (::setsockopt(socket->get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) != 0 ||
      ::send(socket->get(), line.data(), line.size(), MSG_NOSIGNAL) < 0) {
    Status::from_errno(errno, "cannot write to " + socket_path).or_throw();
  }
  return std::move(*socket);
}

}  // namespace

std::string encode_request(const ControlRequest& request) {
  nlohmann::json object = {{"command", kControlCommands.at(raw(request.kind))}};
  if (request.mode) object["mode"] = mode_name(*request.mode);
  if (request.budget) object["write_budget"] = *request.budget;
  if (request.detach.volume) object["volume"] = *request.detach.volume;
  if (request.detach.force) object["force"] = true;
  if (!request.volume_settings.empty()) object["volume_settings"] = request.volume_settings;
  if (request.device) object["device"] = *request.device;
  if (request.old) object["old"] = *request.old;
  if (request.recreate) object["recreate"] = true;
  if (request.format.size) object["size"] = request.format.size->count;
  if (request.format.container_size)
    object["container_size"] = request.format.container_size->count;
  if (request.format.shards) object["shards"] = *request.format.shards;
  return object.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace) + "\n";
}

Result<ControlRequest> decode_request(std::string_view line) {
  try {
    const auto object = nlohmann::json::parse(line);
    ControlRequest request;
    request.kind = static_cast<ControlRequest::Kind>(
        parse_choice(object.at("command").get<std::string>(), kControlCommands, "command"));
    // A misspelt "volume" must not turn into a request to detach every one.
    constexpr auto kFields = std::to_array<std::string_view>(
        {"command", "mode", "write_budget", "volume", "force", "volume_settings", "device", "old",
         "recreate", "size", "container_size", "shards"});
    for (const auto& field : object.items()) {
      if (std::ranges::count(kFields, field.key()) == 0) {
        throw UsageError(fmt::format("unknown field '{}'", field.key()));
      }
    }
    if (const auto mode = text_member(object, "mode")) request.mode = parse_mode(*mode);
    request.budget = text_member(object, "write_budget");
    if (request.budget) parse_budget(*request.budget);
    request.detach = {text_member(object, "volume"), object.value("force", false)};
    decode_change(object, request);
    return request;
  } catch (const std::exception& error) {
    return Status(EINVAL, fmt::format("bad control request: {}", error.what()));
  }
}

std::string encode_progress(WriteOutProgress progress) {
  return fmt::format("{{\"progress\":{{\"written_bytes\":{},\"total_bytes\":{}{}}}}}\n",
                     progress.written.count, progress.total.count,
                     progress.rebuilds ? R"(,"rebuilds":true)" : "");
}

std::optional<WriteOutProgress> decode_progress(std::string_view line) {
  if (!line.starts_with("{\"progress\":")) return std::nullopt;
  const nlohmann::json progress = nlohmann::json::parse(line).at("progress");
  return WriteOutProgress{{progress.at("written_bytes").get<uint64_t>()},
                          {progress.at("total_bytes").get<uint64_t>()},
                          progress.value("rebuilds", false)};
}

std::string ask_daemon(const std::string& socket_path, const ControlRequest& request,
                       const OnProgress& on_progress) {
  const FileDescriptor socket = send_request(socket_path, request);
  std::string received;
  std::array<char, 4096> chunk{};
  while (true) {
    if (!received.empty() && received.front() != '{') {
      throw Failure(socket_path +
                    " is not a control socket; give the path that 'tenure serve' got as --control");
    }
    if (const size_t end = received.find('\n'); end != std::string::npos) {
      std::string line = received.substr(0, end + 1);
      received.erase(0, end + 1);
      const std::optional<WriteOutProgress> progress = decode_progress(line);
      if (!progress) return line;
      if (on_progress) on_progress(*progress);
      continue;
    }
    const ssize_t size = ::recv(socket.get(), chunk.data(), chunk.size(), 0);
    if (size < 0 && errno == EINTR) continue;
    if (size <= 0) {
      throw Failure(fmt::format("the daemon at {} {}; see its log", socket_path,
                                size < 0 && errno == EAGAIN
                                    ? "gave no answer in 30 seconds"
                                    : "closed the connection before it answered"));
    }
    received.append(chunk.data(), static_cast<size_t>(size));
  }
}

}  // namespace tenure
