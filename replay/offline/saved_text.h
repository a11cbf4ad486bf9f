#pragma once

#include <string>

#include "base/units.h"

namespace tenure {

/// A whole text file as UTF-8 without a byte order mark, though it was saved with one or as
/// UTF-16. Throws Failure if it is unreadable or larger than `limit`.
std::string read_saved_text(const std::string& path, Bytes limit);

}  // namespace tenure
