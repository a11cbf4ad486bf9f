#pragma once

#include <unistd.h>

#include "base/units.h"

namespace tenure {

/// The machine's RAM. A simulation that would need more is refused before it starts.
inline Bytes installed_memory() {
  return Bytes{static_cast<uint64_t>(::sysconf(_SC_PAGESIZE))} *
         static_cast<uint64_t>(::sysconf(_SC_PHYS_PAGES));
}

}  // namespace tenure
