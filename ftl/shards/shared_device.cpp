#include "ftl/shards/shared_device.h"

#include <algorithm>

#include "base/copy_bytes.h"

namespace tenure {

SharedDevice::Port::Port(SharedDevice& shared, Extent slice, uint32_t open_zones)
    : shared_(shared),
      device_(shared.device_),
      start_(slice.offset - Offset{}),
      info_(device_.info()),
      cost_(device_.cost()),
      direct_(device_.serves_any_thread()) {
  info_.size = slice.length;
  if (info_.zones) info_.zones->max_open = open_zones;
}

Task<Status> SharedDevice::Port::read(Offset offset, std::span<std::byte> data) {
  if (direct_) return device_.read(offset + start_, data);
  return read_at_home(offset + start_, data);
}

Task<Status> SharedDevice::Port::read_at_home(Offset offset, std::span<std::byte> data) {
  Loop& here = shared_.home_.or_own();
  co_await here.hop_to(shared_.home_);
  Task<Status> work =
      shared_.remembering_ ? shared_.read(offset, data) : device_.read(offset, data);
  Status status = co_await work;
  const DiskCost cost = device_.cost();
  co_await shared_.home_.hop_to(here);
  cost_ = cost;
  co_return status;
}

// The device's call is made only at home, since a wrapper may count it before its task starts.
template <typename Change>
Task<Status> SharedDevice::Port::change(Change make) {
  if (writes_begun_++ == writes_settled_) losses_seen_ = shared_.flushes_.losses();
  Status status = co_await make();
  ++writes_ended_;
  covering_flush_ = shared_.flushes_.next_flush();
  co_return status;
}

Task<Status> SharedDevice::Port::append(Offset offset, std::span<const std::byte> data,
                                        uint8_t placement) {
  offset += start_;
  if (direct_) return device_.append(offset, data, placement);
  return at_home(change([=, this] { return device_.append(offset, data, placement); }));
}

Task<Status> SharedDevice::Port::discard(Extent extent) {
  extent.offset += start_;
  if (direct_) return at_home(device_.discard(extent));
  return at_home(change([=, this] { return shared_.erase(Erasure::Kind::kDiscard, extent); }));
}

Task<Status> SharedDevice::Port::write_zeroes(Extent extent, bool may_unmap) {
  extent.offset += start_;
  if (direct_) return at_home(device_.write_zeroes(extent, may_unmap));
  const Erasure::Kind kind = may_unmap ? Erasure::Kind::kZeroAndUnmap : Erasure::Kind::kZero;
  return at_home(change([=, this] { return shared_.erase(kind, extent); }));
}

Task<Status> SharedDevice::Port::flush_for_all() {
  FlushGroup& flushes = shared_.flushes_;
  if (!direct_ && writes_begun_ == writes_settled_) losses_seen_ = flushes.losses();
  const uint64_t ended = writes_ended_;
  // Another port's flush serves too, unless one has failed since.
  const uint64_t needed =
      direct_ || flushes.last_failed() >= covering_flush_ ? flushes.next_flush() : covering_flush_;
  Status status = co_await flushes.flush_until(needed, flushes.failures());
  if (!status.ok() && status.code() != kGivenUp && shared_.on_lost_writes) shared_.on_lost_writes();
  if (flushes.losses() != losses_seen_) status = flushes.last_loss();
  if (!direct_) losses_seen_ = flushes.losses();
  if (status.code() != kGivenUp) writes_settled_ = std::max(writes_settled_, ended);
  co_return status;
}

void SharedDevice::remember_reads(bool on) {
  remembering_ = on;
  remembered_.clear();
  remembered_size_ = {};
}

Task<Status> SharedDevice::read(Offset offset, std::span<std::byte> data) {
  constexpr Bytes kMostRemembered = 4_MiB;
  const auto known = remembered_.find({offset, data.size()});
  if (known != remembered_.end()) {
    copy_bytes(known->second, data);
    co_return Status();
  }
  TENURE_CO_TRY(device_.read(offset, data));
  if (remembering_ && remembered_size_ < kMostRemembered) {
    remembered_[{offset, data.size()}].assign(data.begin(), data.end());
    remembered_size_ += Bytes{data.size()};
  }
  co_return Status();
}

// A client's long discard comes here in stripes, from all shards. The disk should get it whole.
Task<Status> SharedDevice::erase(Erasure::Kind kind, Extent extent) {
  Erasure erasure(kind, extent);
  erasures_.push_back(erasure);
  co_await home_.sleep(std::chrono::milliseconds(extent.length >= 1_MiB ? 1 : 0));
  if (!erasure.taken) co_await erase_with_neighbours(erasure);
  while (!erasure.result) co_await erased_.wait();
  co_return *erasure.result;
}

Task<> SharedDevice::erase_with_neighbours(const Erasure& erasure) {
  erasures_.sort(
      [](const Erasure& a, const Erasure& b) { return a.extent.offset < b.extent.offset; });
  const auto joins = [](const Erasure& a, const Erasure& b) {
    return a.kind == b.kind && a.extent.end() == b.extent.offset;
  };
  auto first = erasures_.iterator_to(erasure);
  auto last = first;
  while (first != erasures_.begin() && joins(*std::prev(first), *first)) --first;
  while (std::next(last) != erasures_.end() && joins(*last, *std::next(last))) ++last;
  const Extent extent{first->extent.offset, last->extent.end() - first->extent.offset};
  decltype(erasures_) merged;
  merged.splice(merged.end(), erasures_, first, std::next(last));

  for (Erasure& each : merged) each.taken = true;
  Task<Status> work =
      erasure.kind == Erasure::Kind::kDiscard
          ? device_.discard(extent)
          : device_.write_zeroes(extent, erasure.kind == Erasure::Kind::kZeroAndUnmap);
  const Status status = co_await work;

  for (Erasure& each : merged) each.result = status;
  merged.clear();
  erased_.notify_all();
}

}  // namespace tenure
