#include "io/nbd_device.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "io/allocation.h"
#include "io/device_support.h"
#include "io/identity.h"
#include "io/large_block_device.h"
#include "io/nbd_uri.h"

namespace tenure {
namespace {

constexpr Duration kConnectTimeout = std::chrono::seconds(10);
constexpr Duration kReconnectPause = std::chrono::milliseconds(100);

void warn_of_limits(const std::string& uri, const NbdTraits& traits) {
  if (const NbdUri parts(uri); parts.uses_tls && !parts.has_credentials()) {
    log_warning(
        "{} has neither tls-certificates nor tls-psk-file, so the server may not be checked", uri);
  }
  if (traits.size != traits.stated_size) {
    log_warning("the last {} of {} are not a whole block of {}, and are left alone",
                format_bytes(traits.stated_size - traits.size), uri,
                format_bytes(traits.block_size));
  }
  if (traits.read_only || traits.can_flush) return;
  if (traits.can_fua) return log_info("{} offers no flush, so each write to it carries FUA", uri);
  log_warning(
      "{} offers neither flush nor FUA; a write is only as safe from a power cut as the "
      "server makes it before it answers",
      uri);
}

}  // namespace

NbdDevice::NbdDevice(EventLoop& loop, const std::string& uri, const OpenOptions& options)
    : loop_(loop),
      reconnect_wait_(options.reconnect_wait),
      link_(NbdLink::connect(loop, uri, kConnectTimeout).or_throw()),
      traits_(link_->traits()),
      writes_(options.access != DeviceAccess::kReadOnly && !traits_.read_only),
      info_{.name = uri,
            .identity = bounded_identity(uri),
            .size = traits_.size,
            .sector_size = traits_.block_size,
            .rotational = traits_.rotational,
            .identity_is_hint = true,
            .geometry = {std::min(traits_.block_size, 4_KiB), traits_.preferred_size,
                         traits_.preferred_size}},
      attempt_ended_(loop) {
  if (traits_.read_only && options.access == DeviceAccess::kExclusive) {
    throw Failure(
        uri + " is read-only; export it writable, or serve it with --volume NAME.read-only=true");
  }
  owner_.take_for_export(uri, link_->socket(), traits_.stated_size, options);
  options.adjust(info_);
  if (options.access == DeviceAccess::kExclusive) warn_of_limits(uri, traits_);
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
  // What is never sent must not count as a change that a lost connection could take with it.
  if (!traits_.can_trim) co_return Status();
  const NbdOperation trim{.kind = NbdOperation::Kind::kTrim, .extent = extent};
  co_return co_await perform("discard", trim);
}

Task<Status> NbdDevice::write_zeroes(Extent extent, bool may_unmap) {
  const auto kind = may_unmap ? NbdOperation::Kind::kZero : NbdOperation::Kind::kZeroInPlace;
  return perform("zero", {.kind = kind, .extent = extent});
}

Task<Result<AllocationMap>> NbdDevice::allocation(Extent extent) {
  AllocationMap map;
  const NbdOperation question{.kind = NbdOperation::Kind::kMap, .extent = extent, .map = &map};
  const Status status = co_await perform("map", question);
  if (is_unreachable(status)) co_return status;
  // Where a server does not say, the data may still be readable.
  if (!status.ok() || map.empty()) map.assign(1, {extent.length});
  co_return in_units(map, info_.sector_size, extent.length);
}

Task<Status> NbdDevice::flush() {
  // With no flush on offer, each change was made as durable as the server can make it.
  if (!traits_.can_flush && losses_ == reported_losses_) co_return Status();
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
  const int error = co_await perform_with_retries(operation);
  co_return error == 0 ? Status() : device_error(error, verb, *this, whole);
}

Task<int> NbdDevice::perform_with_retries(NbdOperation operation) {
  Instant deadline = Instant::max();
  bool attempted = false;
  do {
    if (!link_) {
      co_await reconnect();
      attempted = true;
    }
    if (hung_up_) break;
    if (const std::shared_ptr<NbdLink> link = link_) {
      const ExportSamples::Ticket ticket = samples_.begin(operation);
      const int error = co_await link->perform(operation);
      samples_.end(operation, ticket, error == 0 && !link->broken(), traits_.can_flush);
      // Repeat the request if its connection has broken, even after a reply. That connection's
      // unflushed writes may have been counted as lost already, without this one.
      if (!link->broken()) {
        if (error == 0 && operation.changes()) ++changes_;
        co_return error;
      }
      if (link_ == link && !hung_up_) drop_link();
    }
    // Late in an outage, a request gets one attempt and not a whole wait of its own.
    deadline = std::min(deadline, outage_start_ + reconnect_wait_);
  } while (!attempted || loop_.now() < deadline);
  co_return ENOTCONN;
}

Result<Bytes> NbdDevice::remeasure() {
  info_.size = traits_.size - traits_.size % info_.sector_size;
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
  // An attempt that has begun may have met the server as it was before this request was made.
  const uint64_t earlier = attempts_begun_;
  while (!link_ && !hung_up_ && attempts_ended_ <= earlier) {
    if (reconnecting_) {
      co_await attempt_ended_.wait();
    } else {
      co_await attempt_to_reconnect();
    }
  }
}

Task<> NbdDevice::attempt_to_reconnect() {
  reconnecting_ = true;
  co_await loop_.sleep_until(next_attempt_);
  ++attempts_begun_;
  auto connect = [this] { return NbdLink::connect(loop_, info_.name, kConnectTimeout); };
  Result<std::shared_ptr<NbdLink>> link = co_await loop_.run_blocking(connect);
  Status status = link.status();
  if (link.ok()) status = co_await check_same_export(**link);
  if (status.ok()) {
    link_ = *link;
    traits_ = link_->traits();
    log_info("reconnected to {}", info_.name);
  } else if (std::exchange(outage_reason_, status.message()) != status.message()) {
    log_warning("{}", outage_reason_);
  }
  next_attempt_ = loop_.now() + kReconnectPause;
  reconnecting_ = false;
  ++attempts_ended_;
  attempt_ended_.notify_all();
}

std::string NbdDevice::objection_to(const NbdTraits& found) const {
  if (found.block_size > info_.sector_size) {
    return fmt::format("it now takes no request under {}, which needs a restart of Tenure",
                       format_bytes(found.block_size));
  }
  if (found.size < info_.size) return "it is smaller";
  if (!writes_) return "";
  if (found.read_only) return "it is now read-only";
  if ((traits_.can_flush || traits_.can_fua) && !found.can_flush && !found.can_fua)
    return "it now offers neither flush nor FUA";
  return "";
}

Task<Status> NbdDevice::check_same_export(NbdLink& link) {
  const std::string objection = objection_to(link.traits());
  const bool grown = link.traits().size >= info_.size + info_.sector_size;
  Status status(ENXIO, objection);
  if (objection.empty()) status = co_await samples_.check(link, grown);
  if (status.ok()) co_return status;
  co_return Status(ENXIO,
                   fmt::format("{} is back, but {}; not using it", info_.name, status.message()));
}

std::unique_ptr<Device> open_nbd_device(EventLoop& loop, const std::string& uri,
                                        const OpenOptions& options) {
  auto device = std::make_unique<NbdDevice>(loop, uri, options);
  if (device->info().sector_size <= 4_KiB) return device;
  if (!options.may_rewrite_neighbours && options.access != DeviceAccess::kReadOnly) {
    throw Failure(fmt::format(
        "{} takes no write under {}, and a cache needs writes of 4 KiB; use another device", uri,
        format_bytes(device->info().sector_size)));
  }
  return std::make_unique<LargeBlockDevice>(loop, std::move(device));
}

}  // namespace tenure
