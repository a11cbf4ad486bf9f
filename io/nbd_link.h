#pragma once

#include <memory>
#include <string>

#include "base/result.h"
#include "io/event_loop.h"
#include "io/task_group.h"

struct nbd_handle;

namespace tenure {

struct NbdOperation {
  enum class Kind : uint8_t { kRead, kWrite, kFlush, kTrim, kZero, kZeroInPlace };

  Kind kind = Kind::kRead;
  Extent extent;
  std::byte* data = nullptr;
};

/// What a server says of its export.
struct NbdTraits {
  Bytes size;
  Bytes sector_size;
  Bytes max_payload;
  bool read_only = false;
  bool rotational = false;
  bool can_flush = false;
  bool can_trim = false;
  bool can_zero = false;
  Bytes preferred_size;
};

/// One connection to an NBD server, through libnbd. It waits on its socket only while it has
/// operations, so an idle link can simply be destroyed.
class NbdLink {
 public:
  /// Blocks for up to `timeout`, on any thread.
  static Result<std::shared_ptr<NbdLink>> connect(EventLoop& loop, const std::string& uri,
                                                  Duration timeout);

  using Handle = std::unique_ptr<nbd_handle, void (*)(nbd_handle*)>;
  NbdLink(EventLoop& loop, Handle handle);
  ~NbdLink();

  [[nodiscard]] const NbdTraits& traits() const { return traits_; }
  [[nodiscard]] int socket() const { return socket_.get(); }
  /// Whether the connection has ended, or the server has asked that it should.
  [[nodiscard]] bool broken() const { return broken_; }

  /// Gives 0 or an errno value.
  Task<int> perform(NbdOperation operation);
  /// Ends the connection, and so the operations under way.
  void hang_up();

 private:
  struct Pending;

  bool submit(const NbdOperation& operation, Pending& pending);
  void attend();
  Task<> pump(unsigned direction, bool& running);

  EventLoop& loop_;
  Handle handle_;
  FileDescriptor socket_;  // A duplicate: libnbd closes its own at any failure.
  NbdTraits traits_;
  size_t in_flight_ = 0;
  bool broken_ = false;
  bool reading_ = false;
  bool writing_ = false;
  WaitQueue pumps_changed_;
  TaskGroup pumps_;
};

}  // namespace tenure
