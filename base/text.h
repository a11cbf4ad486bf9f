#pragma once

#include <string>

#include "base/units.h"

namespace tenure {

/// For people: "512 B", "40 MiB", "1.5 GiB".
std::string format_bytes(Bytes bytes);

}  // namespace tenure
