#include "io/nbd_device.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "io/device_support.h"
#include "io/identity.h"

namespace tenure {
namespace {

constexpr Duration kConnectTimeout = std::chrono::seconds(10);
constexpr Duration kReconnectPause = std::chrono::milliseconds(100);
constexpr Bytes kLargestRange = 1_GiB;

}  // namespace

NbdDevice::NbdDevice(EventLoop& loop, const std::string& uri, const OpenOptions& options)
    : loop_(loop),
      reconnect_wait_(options.reconnect_wait),
      link_(NbdLink::connect(loop, uri, kConnectTimeout).or_throw()),
      traits_(link_->traits()),
      info_{.name = uri,
            .identity = bounded_identity(uri),
            .size = traits_.size,
            .sector_size = traits_.sector_size,
            .rotational = traits_.rotational,
            .identity_is_hint = true,
            .geometry = {traits_.sector_size, traits_.preferred_size, traits_.preferred_size}},
      attempt_ended_(loop) {
  if (traits_.sector_size.count > kBlockSize) {
    throw Failure(fmt::format("{} takes no request under {}; Tenure needs 4 KiB or less", uri,
                              format_bytes(traits_.sector_size)));
  }
  if (traits_.read_only && options.access == DeviceAccess::kExclusive) {
    throw Failure(uri + " is read-only; export it writable");
  }
  owner_.take_for_export(uri, link_->socket(), traits_.size, options);
  options.adjust(info_);
}

Task<Status> NbdDevice::read(Offset offset, std::span<std::byte> data) {
  return perform("read", {NbdOperation::Kind::kRead, {offset, {data.size()}}, data.data()});
}

Task<Status> NbdDevice::write(Offset offset, std::span<const std::byte> data) {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): libnbd only reads it.
  auto* const bytes = const_cast<std::byte*>(data.data());
  return perform("write", {NbdOperation::Kind::kWrite, {offset, {data.size()}}, bytes});
}

Task<Status> NbdDevice::discard(Extent extent) {
  if (!traits_.can_trim) co_return Status();
  const NbdOperation trim{.kind = NbdOperation::Kind::kTrim, .extent = extent};
  const Status status = co_await perform("discard", trim);
  co_return status.code() == ENOTSUP ? Status() : status;
}

Task<Status> NbdDevice::write_zeroes(Extent extent, bool may_unmap) {
  if (!traits_.can_zero) return write_zero_bytes(*this, extent);
  const auto kind = may_unmap ? NbdOperation::Kind::kZero : NbdOperation::Kind::kZeroInPlace;
  return perform("zero", {.kind = kind, .extent = extent});
}

Task<Status> NbdDevice::flush() {
  // A server that offers no flush says by this that it has no volatile cache.
  if (!traits_.can_flush) co_return Status();
  const uint64_t covered = changes_;
  const uint64_t known_losses = reported_losses_;
  const NbdOperation operation{.kind = NbdOperation::Kind::kFlush};
  const int error = co_await perform_with_retries(operation);
  if (losses_ != known_losses) {
    reported_losses_ = losses_;
    co_return Status(EIO, fmt::format("cannot flush {}: the connection ended with writes "
                                      "unflushed, and the server may have lost them",
                                      info_.name));
  }
  if (error != 0) co_return Status::from_errno(error, "cannot flush " + info_.name);
  flushed_changes_ = std::max(flushed_changes_, covered);
  co_return Status();
}

Task<Status> NbdDevice::perform(const char* verb, NbdOperation operation) {
  const Extent whole = operation.extent;
  if (!within(*this, whole)) co_return device_error(EINVAL, verb, *this, whole);
  const Bytes limit = operation.data != nullptr ? traits_.max_payload : kLargestRange;
  for (Offset at = whole.offset; at < whole.end(); at += operation.extent.length) {
    operation.extent = {.offset = at, .length = std::min(limit, whole.end() - at)};
    const int error = co_await perform_with_retries(operation);
    if (error != 0) co_return device_error(error, verb, *this, whole);
    if (operation.data != nullptr) operation.data += operation.extent.length.count;
  }
  co_return Status();
}

Task<int> NbdDevice::perform_with_retries(NbdOperation operation) {
  const bool changes =
      operation.kind != NbdOperation::Kind::kRead && operation.kind != NbdOperation::Kind::kFlush;
  Instant deadline = Instant::max();
  do {
    if (!link_ && !hung_up_) co_await reconnect();
    if (hung_up_) break;
    if (const std::shared_ptr<NbdLink> link = link_) {
      const ExportSamples::Ticket ticket = samples_.begin(operation);
      const int error = co_await link->perform(operation);
      samples_.end(operation, ticket, error == 0 && !link->broken(), traits_.can_flush);
      // Repeat the request if its connection has broken, even after a reply. That connection's
      // unflushed writes may have been counted as lost already, without this one.
      if (!link->broken()) {
        if (error == 0 && changes) ++changes_;
        co_return error;
      }
      if (link_ == link && !hung_up_) drop_link();
    }
    // Late in an outage, a request gets one attempt and not a whole wait of its own.
    deadline = std::min(deadline, outage_start_ + reconnect_wait_);
  } while (loop_.now() < deadline);
  co_return ENOTCONN;
}

Result<Bytes> NbdDevice::remeasure() {
  if (link_) info_.size = traits_.size = link_->traits().size;
  return info_.size;
}

void NbdDevice::hang_up() {
  hung_up_ = true;
  if (link_) link_->hang_up();
}

void NbdDevice::drop_link() {
  link_.reset();
  samples_.forget_unflushed();
  outage_start_ = loop_.now();
  outage_reason_.clear();
  const bool unflushed = traits_.can_flush && changes_ != flushed_changes_;
  if (unflushed) ++losses_;
  flushed_changes_ = changes_;
  log_warning("lost the connection to {}{}; reconnecting", info_.name,
              unflushed ? " with writes unflushed" : "");
}

Task<> NbdDevice::reconnect() {
  if (reconnecting_) {
    co_await attempt_ended_.wait();
    co_return;
  }
  reconnecting_ = true;
  co_await loop_.sleep_until(next_attempt_);
  auto connect = [this] { return NbdLink::connect(loop_, info_.name, kConnectTimeout); };
  Result<std::shared_ptr<NbdLink>> link = co_await loop_.run_blocking(connect);
  Status status = link.status();
  if (link.ok()) status = co_await check_same_export(**link);
  if (status.ok()) {
    link_ = *link;
    log_info("reconnected to {}", info_.name);
  } else if (std::exchange(outage_reason_, status.message()) != status.message()) {
    log_warning("{}", outage_reason_);
  }
  next_attempt_ = loop_.now() + kReconnectPause;
  reconnecting_ = false;
  attempt_ended_.notify_all();
}

Task<Status> NbdDevice::check_same_export(NbdLink& link) {
  const NbdTraits& found = link.traits();
  const bool same = found.size >= traits_.size && found.sector_size <= traits_.sector_size &&
                    found.max_payload >= traits_.max_payload &&
                    found.read_only == traits_.read_only && found.can_flush == traits_.can_flush &&
                    found.can_trim == traits_.can_trim && found.can_zero == traits_.can_zero;
  Status status(ENXIO, "smaller or with other features");
  if (same) status = co_await samples_.check(link, found.size > traits_.size);
  if (status.ok()) co_return status;
  co_return Status(ENXIO,
                   fmt::format("{} is back, but {}; not using it", info_.name, status.message()));
}

}  // namespace tenure
