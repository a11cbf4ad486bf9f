#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

// Time is counted in accesses, so that it needs no clock and scales with the cache: a lap is as
// many block accesses as the cache has slots.

namespace tenure {

inline constexpr uint32_t kTicksPerLap = 1024;
/// Stamps are ticks that wrap, after 4,096 laps.
inline constexpr uint32_t kStampBits = 22;
inline constexpr uint32_t kStampRange = 1U << kStampBits;

constexpr uint32_t ticks_since(uint32_t stamp, uint32_t now) { return (now - stamp) % kStampRange; }

/// Ages fall into buckets, two for each doubling, from 1/128 of a lap up to 64 laps.
inline constexpr uint32_t kAgeBuckets = 24;
using AgeCurve = std::array<float, kAgeBuckets>;

/// An age on the scale of buckets, in steps of 1/kAgeSteps of a bucket.
inline constexpr uint32_t kAgeSteps = 128;
inline constexpr uint32_t kAgeHorizon = kAgeBuckets * kAgeSteps;

/// At most kAgeHorizon. A float's exponent and leading digits are a piecewise linear logarithm.
constexpr uint32_t age_position(uint32_t ticks) {
  const auto bits = std::bit_cast<uint32_t>(static_cast<float>(static_cast<int32_t>(ticks + 16)));
  return std::min((bits - std::bit_cast<uint32_t>(16.0F)) >> 15U, kAgeHorizon);
}

constexpr uint32_t age_bucket(uint32_t ticks) {
  return std::min(age_position(ticks) / kAgeSteps, kAgeBuckets - 1);
}

/// The age in laps at which a bucket starts.
constexpr float bucket_start(uint32_t bucket) {
  return (std::bit_cast<float>(std::bit_cast<uint32_t>(16.0F) + (bucket << 22U)) - 16) /
         kTicksPerLap;
}

inline constexpr AgeCurve kBucketLaps = [] {
  AgeCurve laps{};
  for (uint32_t b = 0; b < kAgeBuckets; ++b) laps[b] = bucket_start(b + 1) - bucket_start(b);
  return laps;
}();

}  // namespace tenure
