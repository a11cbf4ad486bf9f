#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "io/custody.h"
#include "io/device.h"
#include "io/open_device.h"
#include "io/rbd/call_thread.h"
#include "io/rbd/image.h"
#include "io/rbd/keeper.h"

namespace tenure {

/// One connection to one image, from any thread. No call waits long for a cluster that hangs.
/// Once a second it checks that the image is still its own.
class RbdSession final : public Custody, public std::enable_shared_from_this<RbdSession> {
 public:
  /// Throws Failure, which starts with "cannot connect" if the cluster does not answer.
  static std::shared_ptr<RbdSession> open(const std::string& name, const OpenOptions& options);
  explicit RbdSession(std::string name) : name_(std::move(name)) {}
  /// One of the two must be called, with no request under way. The first does not wait.
  void begin_closing();
  void close();
  void wait_until_closed() override;

  [[nodiscard]] const std::string& identity() const { return identity_; }
  [[nodiscard]] Findings findings() const override;
  Status record(const Tenancy& tenancy, bool has_acted) override;
  [[nodiscard]] Bytes size() const override { return size_.load(); }

  /// For how long its own question to the cluster has been unanswered.
  [[nodiscard]] Duration silence() const { return thread_->stall(); }
  /// Does not block. Gives 0 or a negated errno value.
  [[nodiscard]] int submit(TenureRbdRequest& request);
  /// For a request's errno value, which may show that the image is lost.
  void note_error(int code);
  /// Device::allocation(), or nothing if the image cannot tell.
  std::vector<Allocation> allocation(Extent extent);

 private:
  // On the thread.
  Status connect(const RbdLocation& location, const OpenOptions& options);
  void check();
  Status map(Extent extent, std::vector<Allocation>& runs);
  Status disconnect();

  void follow_size(Bytes size);
  void give_up(const std::string& why);

  const std::string name_;
  std::optional<CallThread> thread_;
  std::unique_ptr<RbdImage> image_;
  std::optional<RbdKeeper> keeper_;  // Only for the thread.
  std::string identity_;
  bool is_writable_ = false;
  std::atomic<Bytes> size_;
  std::atomic<bool> was_written_ = false;
  std::atomic<bool> is_closing_late_ = false;

  std::mutex recording_;
  std::optional<Tenancy> recorded_;  // Nothing while the note's cache and flag are uncertain.
  bool has_acted_ = false;
  mutable std::mutex findings_mutex_;
  Findings findings_;
};

}  // namespace tenure
