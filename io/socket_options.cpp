#include "io/socket_options.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

namespace tenure {
namespace {

constexpr int kUnixSendBuffer = 2 << 20;
constexpr int kProbeAfterSeconds = 30;
constexpr int kProbeEverySeconds = 10;
constexpr int kProbes = 3;

bool set_socket_option(int socket, int level, int name, int value) {
  return setsockopt(socket, level, name, &value, sizeof value) == 0;
}

}  // namespace

void tune_stream_socket(int socket) {
  if (set_socket_option(socket, IPPROTO_TCP, TCP_NODELAY, 1)) {
    set_socket_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_socket_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, kProbeAfterSeconds);
    set_socket_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, kProbeEverySeconds);
    set_socket_option(socket, IPPROTO_TCP, TCP_KEEPCNT, kProbes);
  } else {
    // TCP sizes its own buffers. The kernel caps this at net.core.wmem_max.
    set_socket_option(socket, SOL_SOCKET, SO_SNDBUF, kUnixSendBuffer);
  }
}

void give_up_on_silent_peer(int socket) {
  const int seconds = kProbeAfterSeconds + kProbes * kProbeEverySeconds;
  set_socket_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, seconds * 1000);
}

}  // namespace tenure
