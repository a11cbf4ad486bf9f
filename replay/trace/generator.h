#pragma once

#include <string_view>

#include "replay/trace/trace.h"

namespace tenure {

/// Synthetic traffic over a fixed set of objects that lie side by side.
struct Workload {
  enum class Order : uint8_t { kZipf, kSequential };
  enum class Arrivals : uint8_t { kEven, kPoisson };

  Order order = Order::kZipf;
  /// With Poisson arrivals, the requests for each object are a Poisson process too.
  Arrivals arrivals = Arrivals::kEven;
  uint64_t objects = 262144;
  /// The object of rank r, from 1, is asked for in proportion to r^-alpha. 0 is uniform.
  double alpha = 0.9;
  uint64_t requests = 1000000;
  double rate = 1000;  ///< Requests a second, over all objects.
  double write_share = 0;
  /// Each object has one size, log-uniform between these, and is read or written whole.
  Bytes min_size = 4_KiB;
  Bytes max_size = 4_KiB;
  bool fill = false;  ///< First read every object once, in address order.
  uint64_t seed = 1;

  /// Where the object of this rank, from 1, lies. Ranks are scattered over the addresses.
  [[nodiscard]] Extent object(uint64_t rank) const;
};

/// Nothing if the text does not start with a generator's name. Throws UsageError for bad settings.
std::optional<Workload> parse_workload(std::string_view text);

Trace generate_trace(const Workload& workload, std::string name = "generated");

}  // namespace tenure
