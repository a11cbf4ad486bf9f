#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "policies/damage.h"
#include "policies/offline/unit_cache.h"

namespace tenure {

/// Monte Carlo runs of a cache whose files expire, under Poisson requests at known rates: the
/// setting of DARE-Delta (Shukla and Abouzeid, section V). Every run starts cold and sees the same
/// requests.
class PoissonCache {
 public:
  struct Outcome {
    double miss_ratio = 0;
    double damage = 0;  ///< Per request.
  };

  /// Requires positive rates, one for each file, and a capacity and requests above 0.
  PoissonCache(std::vector<double> rates, DamagePolynomial damage, uint32_t capacity,
               uint64_t requests, uint64_t seed);

  /// Draws each retention from an exponential distribution with the file's mean, and evicts the
  /// file of least rate times cost, which may be the request. An endless retention lasts the run.
  [[nodiscard]] Outcome run_dare(std::span<const double> mean_retention) const;
  /// Stores every miss for the same time.
  [[nodiscard]] Outcome run_fixed(UnitPolicy policy, double retention) const;
  /// The shortest fixed retention, to 0.1%, that keeps within the miss ratio, if there is one.
  [[nodiscard]] std::optional<double> shortest_fixed(UnitPolicy policy, double miss_ratio) const;

 private:
  struct Request {
    double time;
    uint32_t file;
  };

  template <typename DrawRetention>
  Outcome run(UnitCache& cache, DrawRetention draw) const;

  std::vector<double> rates_;
  DamagePolynomial damage_;
  uint32_t capacity_;
  uint64_t seed_;
  std::vector<Request> arrivals_;
};

}  // namespace tenure
