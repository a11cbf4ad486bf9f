#pragma once

#include <bit>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string>

#include "base/result.h"

namespace tenure {

static_assert(std::endian::native == std::endian::little, "the on-flash format is little-endian");

/// Lays fields end to end in a buffer that is known to be large enough.
class FieldWriter {
 public:
  explicit FieldWriter(std::span<std::byte> buffer) : rest_(buffer) {}

  template <std::integral T>
  void put(T value) {
    put_bytes(std::as_bytes(std::span(&value, 1)));
  }
  void put_bytes(std::span<const std::byte> bytes) {
    TENURE_CHECK(bytes.size() <= rest_.size());
    if (!bytes.empty()) std::memcpy(rest_.data(), bytes.data(), bytes.size());
    rest_ = rest_.subspan(bytes.size());
  }
  /// A 16-bit length, then the bytes.
  void put_sized(std::span<const std::byte> bytes) {
    put(static_cast<uint16_t>(bytes.size()));
    put_bytes(bytes);
  }
  void put_text(const std::string& text) { put_sized(std::as_bytes(std::span(text))); }

 private:
  std::span<std::byte> rest_;
};

/// Takes fields from untrusted bytes. Past the end it gives zeroes, and overran() says so.
class FieldReader {
 public:
  explicit FieldReader(std::span<const std::byte> buffer) : rest_(buffer) {}

  template <std::integral T>
  T get() {
    T value = 0;
    const std::span<const std::byte> bytes = get_bytes(sizeof value);
    if (!bytes.empty()) std::memcpy(&value, bytes.data(), sizeof value);
    return value;
  }
  std::span<const std::byte> get_bytes(size_t size) {
    if (size > rest_.size()) {
      overran_ = true;
      rest_ = {};
      return {};
    }
    const std::span<const std::byte> bytes = rest_.first(size);
    rest_ = rest_.subspan(size);
    return bytes;
  }
  std::span<const std::byte> get_sized() { return get_bytes(get<uint16_t>()); }
  std::string get_text() {
    const std::span<const std::byte> bytes = get_sized();
    if (bytes.empty()) return {};
    return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
  }

  /// The next byte, without taking it.
  [[nodiscard]] uint8_t peek() const { return rest_.empty() ? 0 : static_cast<uint8_t>(rest_[0]); }
  [[nodiscard]] bool empty() const { return rest_.empty(); }
  [[nodiscard]] bool overran() const { return overran_; }

 private:
  std::span<const std::byte> rest_;
  bool overran_ = false;
};

}  // namespace tenure
