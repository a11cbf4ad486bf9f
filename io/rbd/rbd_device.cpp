#include "io/rbd/rbd_device.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <coroutine>

#include "io/device_support.h"
#include "io/rbd/session.h"

namespace tenure {
namespace {

// librbd fills a buffer with the zeroes that must not unmap.
constexpr Bytes kLargestRbdRequest = 64_MiB;

/// Gives a request's result, on the loop's thread.
class RbdCall : public std::suspend_always {
 public:
  RbdCall(EventLoop& loop, RbdSession& session, TenureRbdRequest request)
      : loop_(loop), session_(session), request_(request) {}

  bool await_suspend(std::coroutine_handle<> handle) {
    waiter_.handle = handle;
    request_.context = this;
    request_.done = [](void* context, int64_t result) {
      auto* const self = static_cast<RbdCall*>(context);
      self->result_ = result;
      self->loop_.post([self] { self->loop_.wake(self->waiter_); });
    };
    const int refusal = session_.submit(request_);
    if (refusal < 0) result_ = refusal;
    return refusal >= 0;
  }
  [[nodiscard]] int64_t await_resume() const { return result_; }

 private:
  EventLoop& loop_;
  RbdSession& session_;
  TenureRbdRequest request_;
  Waiter waiter_;
  int64_t result_ = 0;
};

Bytes in_whole_sectors(Bytes size) { return size - size % Bytes{kSectorSize}; }

}  // namespace

RbdDevice::RbdDevice(EventLoop& loop, const std::string& location, const OpenOptions& options)
    : loop_(loop),
      session_(RbdSession::open(location, options)),
      info_{.name = location,
            .identity = session_->identity(),
            .size = in_whole_sectors(session_->size()),
            .custody = session_} {
  try {
    options.adjust(info_);
  } catch (...) {
    session_->close();
    throw;
  }
}

RbdDevice::~RbdDevice() {
  session_->begin_closing();
  if (!is_hung_up_) session_->wait_until_closed();
}

Task<Status> RbdDevice::read(Offset offset, std::span<std::byte> data) {
  using namespace std::chrono_literals;
  const Extent extent{offset, {data.size()}};
  // The first sector is read to learn whether a disk answers, and librbd answers for a hole alone.
  const bool is_probe = offset == Offset{} && extent.length == info_.sector_size;
  while (is_probe && session_->silence() > 500ms) co_await loop_.sleep(50ms);
  co_return co_await perform("read", TenureRbdKind::kRead, extent, data.data());
}

Task<Status> RbdDevice::write(Offset offset, std::span<const std::byte> data) {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): librbd only reads it.
  auto* const bytes = const_cast<std::byte*>(data.data());
  return perform("write", TenureRbdKind::kWrite, {offset, {data.size()}}, bytes);
}

// An image's own configuration can turn librbd's cache on again, so this is passed on.
Task<Status> RbdDevice::flush() { return perform("flush", TenureRbdKind::kFlush, {}, nullptr); }

Task<Status> RbdDevice::discard(Extent extent) {
  return perform("discard", TenureRbdKind::kDiscard, extent, nullptr);
}

Task<Status> RbdDevice::write_zeroes(Extent extent, bool may_unmap) {
  return perform("zero", may_unmap ? TenureRbdKind::kZeroAndUnmap : TenureRbdKind::kZero, extent,
                 nullptr);
}

Task<Status> RbdDevice::perform(const char* verb, TenureRbdKind kind, Extent extent,
                                std::byte* data) {
  if (!within(*this, extent)) co_return device_error(EINVAL, verb, *this, extent);
  Bytes done;
  do {
    if (session_->is_lost()) co_return session_->loss();
    const Bytes length = std::min(kLargestRbdRequest, extent.length - done);
    char* const bytes = data != nullptr ? reinterpret_cast<char*>(data) + done.count : nullptr;
    RbdCall call(loop_, *session_, {kind, (extent.offset + done).value, length.count, bytes});
    int64_t result = co_await call;
    if (kind == TenureRbdKind::kRead && result >= 0 &&
        static_cast<uint64_t>(result) != length.count)
      result = -EIO;
    if (result < 0) session_->note_error(static_cast<int>(-result));
    if (session_->is_lost()) co_return session_->loss();
    if (result < 0) co_return device_error(static_cast<int>(-result), verb, *this, extent);
    done += length;
  } while (done < extent.length);
  co_return Status();
}

Task<Result<std::vector<Allocation>>> RbdDevice::allocation(Extent extent) {
  if (!within(*this, extent)) co_return device_error(EINVAL, "map", *this, extent);
  auto map = [this, extent] { return session_->allocation(extent); };
  std::vector<Allocation> runs = co_await loop_.run_blocking(map);
  if (session_->is_lost()) co_return session_->loss();
  if (runs.empty()) runs.push_back({.length = extent.length});
  co_return runs;
}

Result<Bytes> RbdDevice::remeasure() {
  if (session_->is_lost()) return session_->loss();
  info_.size = in_whole_sectors(session_->size());
  return info_.size;
}

}  // namespace tenure
