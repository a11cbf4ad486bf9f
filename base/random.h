#pragma once

#include <cstdint>
#include <limits>

namespace tenure {

/// Spreads every input bit over the result (the SplitMix64 finaliser).
constexpr uint64_t mix64(uint64_t x) {
  x = (x ^ (x >> 30U)) * 0xbf58476d1ce4e5b9ULL;
  x = (x ^ (x >> 27U)) * 0x94d049bb133111ebULL;
  return x ^ (x >> 31U);
}

/// A small seeded generator that gives the same sequence with every compiler and library.
class Random {
 public:
  using result_type = uint64_t;

  explicit constexpr Random(uint64_t seed) : state_(mix64(seed)) {}

  static constexpr uint64_t min() { return 0; }
  static constexpr uint64_t max() { return std::numeric_limits<uint64_t>::max(); }
  constexpr uint64_t operator()() { return mix64(state_ += 0x9e3779b97f4a7c15ULL); }

  /// Uniform in [0, bound). Requires bound > 0.
  constexpr uint64_t below(uint64_t bound) { return (*this)() % bound; }
  /// Uniform in [0, 1).
  constexpr double fraction() { return static_cast<double>((*this)() >> 11U) * 0x1p-53; }
  constexpr bool chance(double probability) { return fraction() < probability; }

 private:
  uint64_t state_;
};

}  // namespace tenure
