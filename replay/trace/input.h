#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>

struct archive;

namespace tenure {

/// The bytes of a trace as they are stored, which any thread may read at any place.
struct StoredTrace {
  std::string name;
  /// Gives the number of bytes read: 0 at the end. Throws Failure.
  std::function<size_t(uint64_t offset, std::span<char> into)> read_at;
};

/// Opens a path, or standard input for "-". A pipe is first copied, as it comes, to a nameless
/// temporary file, because a trace is read more than once.
StoredTrace store_file(const std::string& path);
StoredTrace store_bytes(std::string name, std::string bytes);

/// One pass over a stored trace, decompressed if it is gzip, bzip2, xz or zstd.
class ByteStream {
 public:
  explicit ByteStream(StoredTrace stored);
  ByteStream(const ByteStream&) = delete;
  ByteStream& operator=(const ByteStream&) = delete;

  /// The next bytes, without taking them: at least `wanted`, or all that are left. The view lasts
  /// until the next peek(). Throws Failure for damaged compression.
  std::string_view peek(size_t wanted) {
    if (buffer_.size() - position_ < wanted && !ended_) refill(wanted);
    return std::string_view(buffer_).substr(position_);
  }
  void skip(size_t count) { position_ += count; }
  [[nodiscard]] const std::string& name() const { return stored_.name; }

 private:
  struct FreeArchive {
    void operator()(archive* decoder) const;
  };

  void open_decoder();
  void refill(size_t wanted);
  size_t read_stored(std::span<char> into);
  size_t read_decoded(std::span<char> into);
  [[noreturn]] void fail_decoding() const;

  StoredTrace stored_;
  uint64_t stored_offset_ = 0;
  std::string compressed_;
  std::unique_ptr<archive, FreeArchive> decoder_;
  std::string buffer_;
  size_t position_ = 0;
  bool ended_ = false;
};

}  // namespace tenure
