#include "io/device.h"

#include <cerrno>

namespace tenure {
namespace {

Status not_zoned(const Device& device) { return {ENOTSUP, device.info().name + " has no zones"}; }

}  // namespace

bool is_unreachable(const Status& status) {
  const int code = status.code();
  return code == kGivenUp || code == ETIMEDOUT || code == ENOTCONN || code == ENODEV ||
         code == ENXIO;
}

Task<Result<std::vector<Allocation>>> Device::allocation(Extent extent) {
  co_return std::vector<Allocation>(1, Allocation{.length = extent.length});
}

Task<std::optional<WriteMark>> Device::write_mark() { co_return std::nullopt; }

Task<Status> Device::reset_zone(Offset /*zone*/) { co_return not_zoned(*this); }

Task<Status> Device::finish_zone(Offset /*zone*/) { co_return not_zoned(*this); }

Task<Status> Device::check_zone(Offset /*zone*/) { co_return Status(); }

Task<Result<Bytes>> Device::zone_fill(Offset /*zone*/) { co_return not_zoned(*this); }

}  // namespace tenure
