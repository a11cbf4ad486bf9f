#pragma once

#include <chrono>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <type_traits>

namespace tenure {

/// The number behind a strongly typed identifier.
template <typename Enum>
  requires std::is_enum_v<Enum>
constexpr std::underlying_type_t<Enum> raw(Enum id) {
  return static_cast<std::underlying_type_t<Enum>>(id);
}

/// An amount of data.
struct Bytes {
  uint64_t count = 0;

  constexpr auto operator<=>(const Bytes&) const = default;
  constexpr Bytes& operator+=(Bytes other) { return *this = *this + other; }
  constexpr Bytes& operator-=(Bytes other) { return *this = *this - other; }
  friend constexpr Bytes operator+(Bytes a, Bytes b) { return {a.count + b.count}; }
  friend constexpr Bytes operator-(Bytes a, Bytes b) { return {a.count - b.count}; }
  friend constexpr Bytes operator*(Bytes a, uint64_t n) { return {a.count * n}; }
  friend constexpr Bytes operator/(Bytes a, uint64_t n) { return {a.count / n}; }
  friend constexpr uint64_t operator/(Bytes a, Bytes b) { return a.count / b.count; }
  friend constexpr Bytes operator%(Bytes a, Bytes b) { return {a.count % b.count}; }
};

constexpr Bytes operator""_B(unsigned long long n) { return {n}; }
constexpr Bytes operator""_KiB(unsigned long long n) { return {n << 10U}; }
constexpr Bytes operator""_MiB(unsigned long long n) { return {n << 20U}; }
constexpr Bytes operator""_GiB(unsigned long long n) { return {n << 30U}; }

/// A position on a device or volume, in bytes from its start.
struct Offset {
  uint64_t value = 0;

  constexpr auto operator<=>(const Offset&) const = default;
  constexpr Offset& operator+=(Bytes length) { return *this = *this + length; }
  friend constexpr Offset operator+(Offset at, Bytes length) { return {at.value + length.count}; }
  friend constexpr Bytes operator-(Offset a, Offset b) { return {a.value - b.value}; }
};

struct Extent {
  Offset offset;
  Bytes length;

  [[nodiscard]] constexpr Offset end() const { return offset + length; }
  [[nodiscard]] constexpr bool overlaps(Extent other) const {
    return offset < other.end() && other.offset < end();
  }
  constexpr bool operator==(const Extent&) const = default;
};

/// The unit of caching.
inline constexpr size_t kBlockSize = 4096;
/// The unit of client I/O.
inline constexpr size_t kSectorSize = 512;

constexpr Bytes blocks_to_bytes(uint64_t blocks) { return {blocks * kBlockSize}; }

using Duration = std::chrono::nanoseconds;
/// Monotonic time, real or simulated. Only an event loop says what time it is.
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
using WallTime = std::chrono::time_point<std::chrono::system_clock, Duration>;

constexpr double to_seconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

}  // namespace tenure
