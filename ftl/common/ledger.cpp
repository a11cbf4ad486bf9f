#include "ftl/common/ledger.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <span>

#include "base/checksum.h"

namespace tenure {
namespace {

// A file is two copies of the record and then a line of notes for each log. Each of the three
// parts has a filesystem block of its own, so that writing one cannot tear another.
constexpr size_t kCopySize = 4096;
constexpr size_t kNotesAt = 2 * kCopySize;
constexpr size_t kNoteSize = 64;
constexpr size_t kRecordFileSize = kNotesAt + Ledger::kMaxLogs * kNoteSize;
constexpr std::string_view kRecordTitle = "tenure disk record 2\n";

struct RecordCopy {
  uint64_t generation = 0;
  LedgerEntry entry;
};

uint32_t checksum_of_text(std::string_view text) { return crc32c(std::as_bytes(std::span(text))); }

std::string with_checksum_line(const std::string& body) {
  return fmt::format("{}crc32c {:08x}\n", body, checksum_of_text(body));
}

/// Takes a number, and the space after it, from the front of `text`.
uint64_t take_number(std::string_view& text, int base = 10) {
  uint64_t value = 0;
  const char* const end = std::from_chars(text.data(), text.data() + text.size(), value, base).ptr;
  text.remove_prefix(std::min(text.size(), static_cast<size_t>(end - text.data()) + 1));
  return value;
}

std::string on_one_line(std::string text) {
  std::ranges::replace(text, '\n', '?');
  return text;
}

/// Version 1 was this text alone, so the texts of all entries can be tried.
std::optional<LedgerEntry> parse_version_1(std::string_view text, const std::string& identity) {
  constexpr std::string_view kStart = "tenure disk record 1\ncache ";
  if (!text.starts_with(kStart)) return std::nullopt;
  std::string_view rest = text.substr(kStart.size());
  const uint64_t cache = take_number(rest, 16);
  for (const bool may_be_dirty : {false, true}) {
    for (const bool missed_writes : {false, true}) {
      const std::string body = fmt::format("{}{:016x}\nmay-be-dirty {}\nleft-behind {}\ndisk {}\n",
                                           kStart, cache, may_be_dirty, missed_writes, identity);
      if (with_checksum_line(body) != text) continue;
      return LedgerEntry{CacheId{cache}, may_be_dirty, missed_writes};
    }
  }
  return std::nullopt;
}

std::string copy_text(const std::string& identity, const RecordCopy& copy) {
  const LedgerEntry& entry = copy.entry;
  std::string body = fmt::format(
      "{}cache {:016x}\nmay-be-dirty {}\nleft-behind {}\ndisk {}\ngeneration {}\nepoch {}\n",
      kRecordTitle, raw(entry.cache), entry.may_be_dirty, entry.missed_writes,
      on_one_line(identity), copy.generation, entry.epoch);
  if (entry.volume) body += fmt::format("volume {}\n", uint64_t{raw(*entry.volume)});
  for (size_t i = 0; i < entry.reached.size(); ++i) {
    body += fmt::format("log {} {}", entry.reached[i].epoch, entry.reached[i].pages);
    if (i < entry.shards.size()) {
      const LedgerEntry::Shard& shard = entry.shards[i];
      body += fmt::format(" {:d} {:d} {} {}", shard.may_be_dirty, shard.missed_writes, shard.epoch,
                          shard.volume ? raw(*shard.volume) + 1 : 0);
    }
    body += '\n';
  }
  std::string text = with_checksum_line(body);
  TENURE_CHECK(entry.reached.size() <= Ledger::kMaxLogs && text.size() < kCopySize);
  text.resize(kCopySize - 1, ' ');
  return text + '\n';
}

/// A key that is not known here is from a later release, and is skipped.
void apply_record_line(std::string_view key, std::string_view value, RecordCopy& copy) {
  LedgerEntry& entry = copy.entry;
  if (key == "cache") entry.cache = CacheId{take_number(value, 16)};
  if (key == "may-be-dirty") entry.may_be_dirty = value == "true";
  if (key == "left-behind") entry.missed_writes = value == "true";
  if (key == "generation") copy.generation = take_number(value);
  if (key == "epoch") entry.epoch = take_number(value);
  if (key == "volume") entry.volume = static_cast<VolumeId>(take_number(value));
  if (key == "log" && entry.reached.size() < Ledger::kMaxLogs) {
    const uint64_t epoch = take_number(value);
    entry.reached.push_back({epoch, take_number(value)});
    if (value.empty()) return;
    LedgerEntry::Shard& shard = entry.shards.emplace_back();
    shard.may_be_dirty = take_number(value) != 0;
    shard.missed_writes = take_number(value) != 0;
    shard.epoch = take_number(value);
    if (const uint64_t volume = take_number(value))
      shard.volume = static_cast<VolumeId>(volume - 1);
  }
}

std::optional<RecordCopy> parse_copy(std::string_view file, size_t index,
                                     const std::string& identity) {
  if (file.size() != kRecordFileSize) return std::nullopt;
  const std::string_view text = file.substr(index * kCopySize, kCopySize);
  const std::string body(text.substr(0, text.find("\ncrc32c ") + 1));
  if (!body.starts_with(kRecordTitle) || !text.starts_with(with_checksum_line(body)) ||
      body.find(fmt::format("\ndisk {}\n", on_one_line(identity))) == std::string::npos) {
    return std::nullopt;
  }
  RecordCopy copy;
  for (std::string_view rest = body; !rest.empty(); rest.remove_prefix(rest.find('\n') + 1)) {
    const std::string_view line = rest.substr(0, rest.find('\n'));
    const size_t space = line.find(' ');
    apply_record_line(line.substr(0, space), line.substr(space + 1), copy);
  }
  return copy;
}

/// The copy that counts, and its index.
std::optional<std::pair<RecordCopy, size_t>> newest_copy(std::string_view file,
                                                         const std::string& identity) {
  std::optional<std::pair<RecordCopy, size_t>> newest;
  for (const size_t index : {size_t{0}, size_t{1}}) {
    const std::optional<RecordCopy> copy = parse_copy(file, index, identity);
    if (copy && (!newest || copy->generation > newest->first.generation)) newest = {*copy, index};
  }
  return newest;
}

std::array<char, kNoteSize> note_line(CacheId cache, LogProgress progress) {
  std::array<char, kNoteSize> line{};
  char* const end = fmt::format_to(line.data(), "{:016x} {:016x} {:016x} ", raw(cache),
                                   progress.epoch, progress.pages);
  fmt::format_to(end, "{:08x}    \n", checksum_of_text({line.data(), end}));
  return line;
}

void apply_notes(std::string_view file, LedgerEntry& entry) {
  for (size_t log = 0; log < entry.reached.size(); ++log) {
    const std::string_view line = file.substr(kNotesAt + log * kNoteSize, kNoteSize);
    std::string_view rest = line;
    take_number(rest, 16);
    const uint64_t epoch = take_number(rest, 16);
    const LogProgress noted{epoch, take_number(rest, 16)};
    if (epoch <= entry.epoch && std::ranges::equal(line, note_line(entry.cache, noted))) {
      entry.reached[log] = std::max(entry.reached[log], noted);
    }
  }
}

}  // namespace

std::string FileLedger::file_name(const std::string& disk_identity) {
  return fmt::format("disk-{:016x}", text_hash(disk_identity, disk_identity.size()));
}

Task<Result<std::optional<LedgerEntry>>> FileLedger::load(std::string disk_identity) {
  const std::string name = file_name(disk_identity);
  Result<std::optional<std::string>> read = co_await read_file(name);
  if (!read.ok()) co_return read.status();
  const std::optional<std::string>& file = *read;
  if (!file) co_return std::optional<LedgerEntry>();
  std::optional<LedgerEntry> entry = parse_version_1(*file, disk_identity);
  if (const auto newest = newest_copy(*file, disk_identity)) {
    entry = newest->first.entry;
    apply_notes(*file, *entry);
  }
  if (entry) co_return entry;
  co_return Status(EUCLEAN, fmt::format("the state file {} is damaged: delete it, and Tenure goes "
                                        "by what the disk itself shows",
                                        describe(name)));
}

// Both copies get the entry, so that damage to one cannot bring back an older entry. The copy that
// counts is written second, when the other is durable.
Task<Status> FileLedger::store(std::string disk_identity, LedgerEntry entry) {
  const std::string name = file_name(disk_identity);
  stored_[disk_identity].file = name;
  stored_[disk_identity].cache = entry.cache;
  Result<std::optional<std::string>> read = co_await read_file(name);
  if (!read.ok()) co_return read.status();
  const auto newest = newest_copy(read->value_or(""), disk_identity);
  const RecordCopy copy{newest ? newest->first.generation + 1 : 1, std::move(entry)};
  const std::string text = copy_text(disk_identity, copy);
  if (!newest) {
    std::string file = text + text;
    file.resize(kRecordFileSize, ' ');
    co_return co_await create_file(name, file);
  }
  TENURE_CO_TRY(overwrite(name, (1 - newest->second) * kCopySize, text));
  co_return co_await overwrite(name, newest->second * kCopySize, text);
}

Task<> FileLedger::note(const std::string& disk_identity, size_t log, LogProgress progress) {
  const auto stored = stored_.find(disk_identity);
  if (stored == stored_.end() || log >= kMaxLogs) co_return;
  const std::array<char, kNoteSize> line = note_line(stored->second.cache, progress);
  co_await jot(stored->second.file, kNotesAt + log * kNoteSize,
               std::string_view(line.data(), line.size()));
}

}  // namespace tenure
