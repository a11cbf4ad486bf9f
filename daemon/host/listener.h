#pragma once

#include <sys/types.h>

#include <string>

#include "base/result.h"
#include "config/settings.h"
#include "io/file_descriptor.h"

namespace tenure {

/// A listening socket, made in two steps so that a bad address is refused before recovery and yet
/// clients find nothing to connect to until the daemon is ready.
class Listener {
 public:
  /// Claims a TCP address, or makes sure that a Unix path is free, removing a socket that a dead
  /// process left there. Throws UsageError for an address beyond loopback unless `allow_remote`,
  /// and Failure if it is taken.
  Listener(SocketAddress address, bool allow_remote);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  /// Removes its Unix socket.
  ~Listener();

  /// Starts listening and hands the socket over. A Unix socket is owner-only. Throws Failure.
  FileDescriptor listen();

  /// With the port that the kernel chose, if 0 was given.
  [[nodiscard]] const SocketAddress& address() const { return address_; }

 private:
  void claim_path();
  void claim_port(bool allow_remote);
  [[noreturn]] void fail(int code) const;

  SocketAddress address_;
  FileDescriptor socket_;
  ino_t inode_ = 0;  ///< Of the Unix socket, once it exists.
};

/// Whether `location` is an NBD URI that would reach this host's listener at `address`, however it
/// spells that. It may block, to look a host up.
bool uri_leads_to(const std::string& location, const SocketAddress& address);

/// Throws UsageError if the path is too long for a socket.
Result<FileDescriptor> connect_unix(const std::string& path);

}  // namespace tenure
