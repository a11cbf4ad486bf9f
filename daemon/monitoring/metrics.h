#pragma once

#include <string>

#include "daemon/monitoring/snapshot.h"

namespace tenure {

/// The snapshot in Prometheus's text format. docs/reference/metrics.md lists every metric.
std::string render_metrics(const Snapshot& snapshot);

}  // namespace tenure
