#include "daemon/host/listener.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <netdb.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <memory>

#include "io/nbd_uri.h"
#include "io/open_device.h"

namespace tenure {
namespace {

sockaddr_un unix_socket_address(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() >= sizeof(address.sun_path)) {
    throw UsageError(
        fmt::format("the socket path {} has {} bytes, and the most is {}; use a shorter one", path,
                    path.size(), sizeof(address.sun_path) - 1));
  }
  path.copy(address.sun_path, path.size());
  return address;
}

bool is_loopback(const addrinfo& address) {
  if (address.ai_family == AF_INET) {
    const in_addr ip = reinterpret_cast<const sockaddr_in*>(address.ai_addr)->sin_addr;
    return ntohl(ip.s_addr) >> 24U == IN_LOOPBACKNET;
  }
  return IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6*>(address.ai_addr)->sin6_addr);
}

/// The host and the port of a URI for TCP, with NBD's defaults.
SocketAddress tcp_address_in(std::string_view uri) {
  uri.remove_prefix(uri.find("://") + 3);
  uri = uri.substr(0, uri.find_first_of("/?#"));
  uri.remove_prefix(uri.rfind('@') + 1);
  SocketAddress address{.host = "localhost", .port = 10809};
  if (const size_t colon = uri.find(':', uri.rfind(']') + 1); colon != std::string_view::npos) {
    std::from_chars(uri.data() + colon + 1, uri.data() + uri.size(), address.port);
    uri = uri.substr(0, colon);
  }
  if (uri.starts_with('[')) uri = uri.substr(1, uri.size() - 2);
  if (!uri.empty()) address.host = uri;
  return address;
}

struct HostNumber {
  std::string text;
  bool is_local = false;
};

std::vector<HostNumber> numbers_of(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (::getaddrinfo(host.c_str(), nullptr, &hints, &first) != 0) return {};
  const std::unique_ptr<addrinfo, decltype(&::freeaddrinfo)> found(first, ::freeaddrinfo);
  std::vector<HostNumber> numbers;
  for (const addrinfo* each = first; each != nullptr; each = each->ai_next) {
    std::array<char, NI_MAXHOST> text{};
    ::getnameinfo(each->ai_addr, each->ai_addrlen, text.data(), text.size(), nullptr, 0,
                  NI_NUMERICHOST);
    std::string_view number = text.data();
    if (number.starts_with("::ffff:")) number.remove_prefix(7);
    const FileDescriptor probe(::socket(each->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    numbers.push_back(
        {std::string(number), probe && ::bind(probe.get(), each->ai_addr, each->ai_addrlen) == 0});
  }
  return numbers;
}

/// `own` is what a socket listens on. A connection to a wildcard goes to loopback.
bool reaches_number(const HostNumber& wanted, const std::string& own) {
  const bool is_v4 = wanted.text.find(':') == std::string::npos;
  if (own == "::" || (own == "0.0.0.0" && is_v4)) return wanted.is_local;
  if (wanted.text == "0.0.0.0" || wanted.text == "::") return own == (is_v4 ? "127.0.0.1" : "::1");
  return wanted.text == own;
}

}  // namespace

bool uri_leads_to(const std::string& location, const SocketAddress& address) {
  if (!is_nbd_uri(location)) return false;
  const std::string scheme = location.substr(0, location.find(':'));
  if (address.is_unix()) {
    return scheme.ends_with("+unix") &&
           same_device(NbdUri(location).parameters["socket"], address.path);
  }
  if (scheme.find('+') != std::string::npos) return false;
  const SocketAddress wanted = tcp_address_in(location);
  if (wanted.port != address.port) return false;
  const std::vector<HostNumber> own = numbers_of(address.host);
  return std::ranges::any_of(numbers_of(wanted.host), [&](const HostNumber& number) {
    return std::ranges::any_of(
        own, [&](const HostNumber& each) { return reaches_number(number, each.text); });
  });
}

Result<FileDescriptor> connect_unix(const std::string& path) {
  const sockaddr_un address = unix_socket_address(path);
  FileDescriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!socket ||
      ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0) {
    return Status::from_errno(errno, "cannot connect to " + path);
  }
  return socket;
}

Listener::Listener(SocketAddress address, bool allow_remote) : address_(std::move(address)) {
  if (address_.is_unix()) {
    claim_path();
  } else {
    claim_port(allow_remote);
  }
}

Listener::~Listener() {
  struct stat file{};
  if (inode_ != 0 && ::lstat(address_.path.c_str(), &file) == 0 && file.st_ino == inode_) {
    ::unlink(address_.path.c_str());
  }
}

void Listener::fail(int code) const {
  throw Failure(Status::from_errno(code, "cannot listen on " + to_string(address_)).message());
}

void Listener::claim_path() {
  const std::string& path = address_.path;
  const Result<FileDescriptor> probe = connect_unix(path);
  if (probe.ok()) {
    throw Failure(fmt::format("another process listens on {}; stop it, or use another path", path));
  }
  struct stat file{};
  if (::lstat(path.c_str(), &file) == 0) {
    if (!S_ISSOCK(file.st_mode)) {
      throw Failure(fmt::format("{} exists and is not a socket; use another path", path));
    }
    if (probe.status().code() != ECONNREFUSED) fail(probe.status().code());
    if (::unlink(path.c_str()) != 0) fail(errno);
  }
  const std::filesystem::path folder = std::filesystem::absolute(path).parent_path();
  if (::faccessat(AT_FDCWD, folder.c_str(), W_OK | X_OK, AT_EACCESS) != 0) fail(errno);
}

void Listener::claim_port(bool allow_remote) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  const int error =
      ::getaddrinfo(address_.host.c_str(), std::to_string(address_.port).c_str(), &hints, &first);
  if (error != 0)
    throw Failure(fmt::format("cannot find the host {}: {}", address_.host, ::gai_strerror(error)));
  const std::unique_ptr<addrinfo, decltype(&::freeaddrinfo)> found(first, ::freeaddrinfo);
  // Of a name such as localhost, more clients try the IPv4 address.
  const addrinfo* chosen = first;
  while (chosen != nullptr && chosen->ai_family != AF_INET) chosen = chosen->ai_next;
  if (chosen == nullptr) chosen = first;

  if (!allow_remote && !is_loopback(*chosen)) {
    throw UsageError(fmt::format(
        "{} is not a loopback address, and nothing would authenticate its clients; use 127.0.0.1 "
        "or "
        "unix:PATH, or add --allow-remote on a network that you trust. For NBD it is enough to "
        "require TLS with --tls-psk or --tls-verify-peer",
        to_string(address_)));
  }
  socket_.reset(::socket(chosen->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  sockaddr_in6 bound{};  // The port lies at the same offset in both families.
  socklen_t size = sizeof(bound);
  if (!socket_ || ::setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) != 0 ||
      ::bind(socket_.get(), chosen->ai_addr, chosen->ai_addrlen) != 0 ||
      ::getsockname(socket_.get(), reinterpret_cast<sockaddr*>(&bound), &size) != 0) {
    fail(errno);
  }
  address_.port = ntohs(bound.sin6_port);
}

FileDescriptor Listener::listen() {
  if (address_.is_unix()) {
    const sockaddr_un address = unix_socket_address(address_.path);
    socket_.reset(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    // bind() gives the file the socket's mode, so there is no moment at which others may connect.
    struct stat file{};
    if (!socket_ || ::fchmod(socket_.get(), 0600) != 0 ||
        ::bind(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0 ||
        ::lstat(address_.path.c_str(), &file) != 0) {
      fail(errno);
    }
    inode_ = file.st_ino;
  }
  if (::listen(socket_.get(), SOMAXCONN) != 0) fail(errno);
  return std::move(socket_);
}

}  // namespace tenure
