#pragma once

#include <memory>

#include "ftl/format/log_image.h"
#include "ftl/format/superblock.h"
#include "io/device.h"
#include "io/loop.h"

namespace tenure {

/// Finds the end of the log and replays it from the last complete checkpoint. It writes nothing,
/// and reads only the data blocks that the last commit flushed along with itself. Damage is counted
/// in the image; only a device that fails is an error.
Task<Result<std::unique_ptr<LogImage>>> read_log(Loop& loop, Device& flash, Superblock superblock);

/// Gives every copy of a mirror what the image rests on. Call it before the log is written.
Task<Status> even_out_copies(Device& flash, const LogImage& image);

}  // namespace tenure
