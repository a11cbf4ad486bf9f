#include "io/device.h"

#include <cerrno>

namespace tenure {
namespace {

Status not_zoned(const Device& device) { return {ENOTSUP, device.info().name + " has no zones"}; }

}  // namespace

Task<Status> Device::reset_zone(Offset /*zone*/) { co_return not_zoned(*this); }

Task<Status> Device::finish_zone(Offset /*zone*/) { co_return not_zoned(*this); }

Task<Result<Bytes>> Device::zone_fill(Offset /*zone*/) { co_return not_zoned(*this); }

}  // namespace tenure
