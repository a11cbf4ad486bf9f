#include "replay/trace/input.h"

#include <archive.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>

#include "base/result.h"
#include "io/file_descriptor.h"

namespace tenure {
namespace {

using namespace std::string_view_literals;

constexpr size_t kInputChunk = size_t{64} << 10U;

[[noreturn]] void fail_input(const std::string& what) {
  throw Failure(Status::from_errno(errno, what).message());
}

void append_to_spool(int fd, std::span<const char> data, const std::string& folder) {
  while (!data.empty()) {
    const ssize_t count = ::write(fd, data.data(), data.size());
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) fail_input("cannot keep the trace in " + folder + " (TMPDIR names the folder)");
    data = data.subspan(static_cast<size_t>(count));
  }
}

FileDescriptor spool_stream(int from, const std::string& name) {
  const char* chosen = std::getenv("TMPDIR");
  const std::string folder = chosen != nullptr && *chosen != '\0' ? chosen : "/tmp";
  std::string path = folder + "/tenure-trace-XXXXXX";
  FileDescriptor spool(::mkostemp(path.data(), O_CLOEXEC));
  if (!spool) fail_input("cannot keep the trace in " + folder + " (TMPDIR names the folder)");
  ::unlink(path.c_str());
  std::string chunk(kInputChunk, '\0');
  while (true) {
    const ssize_t count = ::read(from, chunk.data(), chunk.size());
    if (count == 0) return spool;
    if (count < 0 && errno != EINTR) fail_input("cannot read " + name);
    if (count > 0) append_to_spool(spool.get(), {chunk.data(), static_cast<size_t>(count)}, folder);
  }
}

bool is_compressed(std::string_view start) {
  constexpr std::array kMagics = {"\x1f\x8b\x08"sv, "\xfd\x37zXZ\0"sv, "\x28\xb5\x2f\xfd"sv,
                                  "\x50\x2a\x4d\x18"sv};  // The last is zstd's, from pzstd.
  const bool bzip2 = start.starts_with("BZh") && start.size() > 4 &&
                     (start[4] == '1' || start[4] == '\x17');  // A block, or the end.
  return bzip2 ||
         std::ranges::any_of(kMagics, [&](auto magic) { return start.starts_with(magic); });
}

}  // namespace

StoredTrace store_file(const std::string& path) {
  const bool is_stdin = path == "-";
  const std::string name = is_stdin ? "standard input" : path;
  if (is_stdin && ::isatty(STDIN_FILENO) != 0) {
    throw UsageError("standard input is a terminal: pipe a trace into it, or name a file");
  }
  auto file = std::make_shared<FileDescriptor>(
      is_stdin ? ::dup(STDIN_FILENO) : ::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat about{};
  if (!*file || ::fstat(file->get(), &about) != 0) fail_input("cannot open " + name);
  if (S_ISDIR(about.st_mode)) throw Failure(name + " is a folder: name a trace file in it");
  if (S_ISBLK(about.st_mode) || (S_ISCHR(about.st_mode) && !is_stdin)) {
    throw Failure(name + " is a device, not a trace: record one with blktrace and blkparse");
  }
  uint64_t start = 0;
  if (S_ISREG(about.st_mode)) {
    start = static_cast<uint64_t>(std::max<off_t>(::lseek(file->get(), 0, SEEK_CUR), 0));
  } else {
    *file = spool_stream(file->get(), name);
    if (::fstat(file->get(), &about) != 0) fail_input("cannot read " + name);
  }
  // Every pass stops at today's size, so a trace that is still being recorded stays the same.
  const auto size = static_cast<uint64_t>(about.st_size);
  return {name, [file, start, size, name](uint64_t offset, std::span<char> into) -> size_t {
            const uint64_t at = std::min(size, start + offset);
            const size_t wanted = std::min<uint64_t>(into.size(), size - at);
            const ssize_t count = ::pread(file->get(), into.data(), wanted, static_cast<off_t>(at));
            if (count < 0) fail_input("cannot read " + name);
            return static_cast<size_t>(count);
          }};
}

StoredTrace store_bytes(std::string name, std::string bytes) {
  auto kept = std::make_shared<const std::string>(std::move(bytes));
  return {std::move(name), [kept](uint64_t offset, std::span<char> into) {
            return kept->copy(into.data(), into.size(), offset);
          }};
}

void ByteStream::FreeArchive::operator()(archive* decoder) const { archive_read_free(decoder); }

ByteStream::ByteStream(StoredTrace stored) : stored_(std::move(stored)) {
  std::array<char, 8> start{};
  if (is_compressed({start.data(), stored_.read_at(0, start)})) open_decoder();
}

void ByteStream::open_decoder() {
  decoder_.reset(archive_read_new());
  if (!decoder_) throw std::bad_alloc();
  archive_read_support_filter_gzip(decoder_.get());
  archive_read_support_filter_bzip2(decoder_.get());
  archive_read_support_filter_xz(decoder_.get());
  archive_read_support_filter_zstd(decoder_.get());
  archive_read_support_format_raw(decoder_.get());
  archive_read_support_format_empty(decoder_.get());
  compressed_.resize(kInputChunk);
  const auto supply = [](archive* decoder, void* self, const void** data) -> la_ssize_t {
    auto& stream = *static_cast<ByteStream*>(self);
    *data = stream.compressed_.data();
    try {
      return static_cast<la_ssize_t>(stream.read_stored(stream.compressed_));
    } catch (const Failure& failure) {  // It must not unwind through C.
      archive_set_error(decoder, EIO, "%s", failure.what());
      return ARCHIVE_FATAL;
    }
  };
  if (archive_read_open(decoder_.get(), this, nullptr, supply, nullptr) != ARCHIVE_OK) {
    fail_decoding();
  }
  archive_entry* entry = nullptr;
  const int outcome = archive_read_next_header(decoder_.get(), &entry);
  ended_ = outcome == ARCHIVE_EOF;
  if (outcome < ARCHIVE_WARN) fail_decoding();
}

void ByteStream::refill(size_t wanted) {
  buffer_.erase(0, position_);
  position_ = 0;
  while (buffer_.size() < wanted && !ended_) {
    const size_t held = buffer_.size();
    buffer_.resize(held + kInputChunk);
    const std::span<char> room = std::span(buffer_).subspan(held);
    const size_t count = decoder_ ? read_decoded(room) : read_stored(room);
    buffer_.resize(held + count);
    ended_ = count == 0;
  }
}

size_t ByteStream::read_stored(std::span<char> into) {
  const size_t count = stored_.read_at(stored_offset_, into);
  stored_offset_ += count;
  return count;
}

size_t ByteStream::read_decoded(std::span<char> into) {
  const la_ssize_t count = archive_read_data(decoder_.get(), into.data(), into.size());
  if (count < 0) fail_decoding();
  return static_cast<size_t>(count);
}

void ByteStream::fail_decoding() const {
  const char* cause = archive_error_string(decoder_.get());
  throw Failure(fmt::format("{} cannot be decompressed ({}): it is damaged or cut short",
                            stored_.name, cause != nullptr ? cause : "no cause given"));
}

}  // namespace tenure
