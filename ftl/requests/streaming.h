#pragma once

#include <optional>

#include "ftl/requests/request.h"

namespace tenure {

/// While the disk streams a long run, skipping a short cached stretch would cost a seek, which is
/// more than reading it. Gives the block of this step from which the disk should serve the clean
/// ones too, if any.
std::optional<BlockKey> streamed_from(const Request& request, Extent step);

}  // namespace tenure
