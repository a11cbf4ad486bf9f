#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/result.h"
#include "io/device.h"
#include "io/event_loop.h"
#include "io/task_group.h"

struct nbd_handle;

namespace tenure {

struct NbdOperation {
  enum class Kind : uint8_t { kRead, kMap, kFlush, kWrite, kTrim, kZero, kZeroInPlace };

  [[nodiscard]] bool changes() const { return kind >= Kind::kWrite; }

  Kind kind = Kind::kRead;
  Extent extent;
  std::byte* data = nullptr;
  std::vector<Allocation>* map = nullptr;  ///< Gets the server's runs, which may be none.
};

/// What a server says of its export, or what the protocol assumes where it is silent.
struct NbdTraits {
  Bytes stated_size;
  Bytes size;         ///< In whole `block_size`s.
  Bytes block_size;   ///< 512, or a power of two from 4 KiB, that the server's minimum divides.
  Bytes max_payload;  ///< Of a read or a write.
  Bytes max_range;    ///< Of a trim or a zeroing.
  Bytes preferred_size;
  bool read_only = false;
  bool rotational = false;
  bool can_flush = false;
  bool can_fua = false;
  bool can_trim = false;
  bool can_zero = false;
  bool can_map = false;
};

/// One connection to an NBD server, through libnbd. It waits on its socket only while it has
/// operations, so an idle link can simply be destroyed.
class NbdLink {
 public:
  /// Blocks for up to `timeout`, on any thread. If the server may only be away, the error begins
  /// with "cannot connect".
  static Result<std::shared_ptr<NbdLink>> connect(EventLoop& loop, const std::string& uri,
                                                  Duration timeout);

  using Handle = std::unique_ptr<nbd_handle, void (*)(nbd_handle*)>;
  NbdLink(EventLoop& loop, Handle handle);
  ~NbdLink();

  [[nodiscard]] const NbdTraits& traits() const { return traits_; }
  [[nodiscard]] int socket() const { return socket_.get(); }
  /// Whether the connection has ended, or the server has asked that it should.
  [[nodiscard]] bool broken() const { return broken_; }

  /// Gives 0 or an errno value. The extent is in whole blocks, and of any length. This keeps to the
  /// traits: it splits the operation, writes zeroes that the server cannot make, leaves out what
  /// the server does not offer, and makes each change durable by itself if there is no flush.
  Task<int> perform(NbdOperation operation);
  /// Ends the connection, and so the operations under way.
  void hang_up();

 private:
  struct Pending;

  Task<int> transfer(NbdOperation whole);
  Task<int> erase(NbdOperation whole);
  Task<> erase_piece(NbdOperation piece, int& first_error);
  Task<int> write_zero_payloads(Extent extent);
  Task<int> map(NbdOperation operation);
  /// One command of the protocol.
  Task<int> request(NbdOperation operation);
  bool submit(const NbdOperation& operation, Pending& pending);
  void attend();
  Task<> pump(unsigned direction, bool& running);

  EventLoop& loop_;
  Handle handle_;
  FileDescriptor socket_;  // A duplicate: libnbd closes its own at any failure.
  NbdTraits traits_;
  size_t in_flight_ = 0;
  bool maps_long_ranges_ = true;
  bool broken_ = false;
  bool reading_ = false;
  bool writing_ = false;
  WaitQueue pumps_changed_;
  TaskGroup pumps_;
};

}  // namespace tenure
