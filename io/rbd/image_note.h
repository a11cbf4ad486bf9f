#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "io/custody.h"

namespace tenure {

/// What Tenure keeps in an image's metadata: words of KEY=VALUE, which
/// docs/internals/on-flash-format.md lists.
struct ImageNote {
  static constexpr const char* kKey = "tenure";

  /// Nothing if it is damaged, or of a later version.
  static std::optional<ImageNote> decode(const std::string& text);
  [[nodiscard]] std::string encode() const;

  /// How the image was when it was closed.
  struct AtRest {
    uint64_t modified = 0;
    std::optional<uint64_t> digest;

    bool operator==(const AtRest&) const = default;
  };

  bool operator==(const ImageNote&) const = default;

  std::string image;  ///< Its identity. Copies and clones inherit the metadata.
  Custody::Tenancy tenancy;
  /// What was found at an opening, and what no cache has acted on yet.
  Custody::Others others = Custody::Others::kMayHaveWritten;
  // Who wrote the note, while it held the lock.
  std::string host;
  std::string boot;
  uint64_t client = 0;
  std::optional<AtRest> at_rest;
};

}  // namespace tenure
