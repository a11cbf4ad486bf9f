#include "ftl/format/log_reader.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <set>
#include <tuple>
#include <utility>
#include <vector>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/log.h"
#include "io/task_group.h"

namespace tenure {
namespace {

constexpr uint64_t kReadPages = 256;
// More unreadable pages than this mean a failing device, which may come back, and not damage.
constexpr uint64_t kMaxUnreadablePages = 32;
constexpr uint64_t kEpochLeap = uint64_t{1} << 32U;

struct FoundPage {
  PageHeader header;
  std::vector<std::byte> payload;
  bool repaired = false;
  size_t copy = 0;
};

class LogReader {
 public:
  LogReader(Loop& loop, Device& flash, const Superblock& superblock, LogImage& image)
      : loop_(loop),
        flash_(flash),
        id_(superblock.id),
        layout_(superblock.layout),
        per_container_(layout_.slots_per_container()),
        image_(image),
        written_(layout_.log_containers, per_container_),
        buffer_(std::min(kReadPages, layout_.log_pages()) * kBlockSize) {}

  Task<Status> run() {
    if (flash_.info().zones) TENURE_CO_TRY(read_write_pointers());
    const auto stride = static_cast<uint64_t>(std::sqrt(static_cast<double>(layout_.log_pages())));
    TENURE_CO_TRY(probe(stride));
    if (!newest_) TENURE_CO_TRY(probe(1));
    if (!newest_) {
      image_.lost_pages = 1;
      co_return Status();
    }
    TENURE_CO_TRY(scan_to_newest(std::max<uint64_t>(stride, kMaxGroupPages)));
    TENURE_CO_TRY(choose_end(*newest_));
    TENURE_CO_TRY(replay());
    choose_next_page();
    suspect_unreadable_end();
    co_return Status();
  }

 private:
  Task<Status> read_write_pointers() {
    for (size_t container = 0; container < written_.size(); ++container) {
      Result<Bytes> fill =
          co_await flash_.zone_fill(layout_.page_offset(container * per_container_));
      if (!fill.ok()) co_return fill.status();
      written_[container] = (fill->count + kBlockSize - 1) / kBlockSize;
    }
    co_return Status();
  }

  // The ring is full behind its end, so the newest of evenly spread pages is near that end.
  Task<Status> probe(uint64_t stride) {
    for (uint64_t first = 0; first < layout_.log_pages(); first += per_container_) {
      for (uint64_t page = first; page < first + per_container_; page += stride) {
        TENURE_CO_TRY(load(page, page + 1));
        pages_.clear();
      }
    }
    co_return Status();
  }

  // It starts a group back, since the probe may have met the remains of a torn group that a
  // later start has partly written over.
  Task<Status> scan_to_newest(uint64_t patience) {
    uint64_t page = newest_.value().group_begin();
    const uint64_t limit = page + layout_.log_pages();
    while (page < limit && page <= newest_.value().number + patience) {
      TENURE_CO_TRY(load(page, page + kMaxGroupPages));
      page += kMaxGroupPages;
    }
    co_return Status();
  }

  // Groups are flushed one by one, so only the newest can be torn.
  Task<Status> choose_end(PageHeader newest) {
    TENURE_CO_TRY(load(newest.group_begin(), newest.group_end()));
    image_.next_epoch = newest.epoch + 1;
    bool complete = is_whole(newest, 0);
    if (complete && newest.has_unflushed_data) complete = co_await has_its_data(newest);
    image_.end = complete ? newest.group_end() : newest.previous_end;
    image_.last = newest;
    if (image_.end > 0) TENURE_CO_TRY(load(image_.end - 1, image_.end));
    if (const auto last = pages_.find(image_.end - 1); last != pages_.end()) {
      image_.last = last->second.header;
    } else {
      image_.last.stopped = false;
      image_.lost_pages = 1;
    }
    CheckpointProgress& checkpoint = image_.last.checkpoint;
    checkpoint.start = std::min(checkpoint.start, image_.end);
    checkpoint.tail = std::min(checkpoint.tail, checkpoint.start);
    if (image_.end - checkpoint.tail > layout_.log_pages() || checkpoint.cursor > layout_.slots()) {
      checkpoint = {.tail = image_.end, .start = image_.end};
      image_.lost_pages = 1;
    }
    co_return Status();
  }

  /// The group's `unflushed` blocks that are still cached at its end. The others may be erased.
  [[nodiscard]] std::vector<PutRecord> unflushed_puts(const PageHeader& group) const {
    std::vector<PutRecord> puts;
    for (uint64_t page = group.group_begin(); page < group.group_end(); ++page) {
      PayloadParser parser(pages_.at(page).payload);
      while (const std::optional<Record> record = parser.next()) {
        if (const auto* drop = std::get_if<DropRecord>(&*record)) {
          std::erase_if(puts, [&](const PutRecord& old) { return old.slot == drop->slot; });
        } else if (const auto* put = std::get_if<PutRecord>(&*record)) {
          std::erase_if(puts, [&](const PutRecord& old) {
            return old.key == put->key && old.slot != put->slot;
          });
          if (put->unflushed && raw(put->slot) < layout_.slots()) puts.push_back(*put);
        }
      }
    }
    return puts;
  }

  // A block that cannot be read proves nothing either way, so it counts as damage to the log.
  Task<bool> has_its_data(PageHeader group) {
    const std::vector<PutRecord> puts = unflushed_puts(group);
    bool unreadable = false;
    for (const PutRecord& put : puts) {
      const Offset offset = layout_.slot_offset(put.slot);
      const Bytes within{offset.value % layout_.container_stride.count};
      if (flash_.info().zones) {
        Result<Bytes> fill = co_await flash_.zone_fill(Offset{offset.value - within.count});
        if (fill.ok() && *fill <= within) co_return false;
      }
      std::optional<size_t> intact;
      size_t differing = 0;
      bool lacking = false;
      for (size_t copy = 0; copy < flash_.copies(); ++copy) {
        const Page block = page_at(buffer_.span(), copy);
        const Status status = co_await flash_.read_copy(copy, offset, block);
        image_.bytes_read += blocks_to_bytes(1);
        if (status.ok() && content_hash(block) == put.unflushed) {
          intact = copy;
        } else if (status.code() != kCopyIsOut) {
          lacking = true;
          differing += status.ok() ? 1 : 0;
        }
      }
      if (differing > 0 && !intact) {
        log_warning(
            "the last commit to {} lacks its data for offset {}, as a crash during a flush leaves "
            "it; it is undone",
            flash_.info().name, put.key.offset().value);
        co_return false;
      }
      if (intact && lacking) note_uneven(offset, *intact, page_at(buffer_.span(), *intact));
      unreadable |= !intact;
    }
    if (unreadable) image_.lost_pages = 1;
    co_return true;
  }

  // A group that is not whole is either a torn end that a zoned device could not write over, or
  // damage. The next group tells which, by naming the end of the last one that was flushed.
  Task<Status> replay() {
    const uint64_t tail = image_.last.checkpoint.tail;
    uint64_t applied = tail;
    uint64_t loaded = tail;
    uint64_t requested = tail;
    TaskGroup ahead(loop_);  // Reads the next pages while these are applied.
    // The pages of a whole group whose data may have been torn, which only the next group can tell.
    uint64_t held_begin = 0;
    uint64_t held_end = 0;
    for (uint64_t page = tail; page < image_.end; ++page) {
      while (page + kMaxGroupPages > loaded && loaded < image_.end) {
        TENURE_CO_TRY(ahead.join());
        loaded = std::exchange(requested,
                               std::min((requested / kReadPages + 1) * kReadPages, image_.end));
        if (loaded < requested) ahead.spawn(load(loaded, requested));
      }
      const auto found = pages_.find(page);
      if (found == pages_.end() || page < std::max(applied, held_end)) continue;
      const PageHeader header = found->second.header;
      if (held_end > 0 && header.previous_end >= held_end) applied = apply(held_begin, held_end);
      held_end = 0;
      if (header.previous_end > applied) applied = apply(applied, header.previous_end);
      if (!is_whole(header, tail)) continue;
      if (header.has_unflushed_data) {
        held_begin = page;
        held_end = header.group_end();
      } else {
        applied = apply(page, header.group_end());
      }
    }
    if (held_end > 0) applied = apply(held_begin, held_end);
    apply(applied, image_.end);
    co_return Status();
  }

  uint64_t apply(uint64_t begin, uint64_t end) {
    for (uint64_t page = begin; page < end; ++page) {
      const auto found = pages_.find(page);
      if (found == pages_.end() || !image_.apply(found->second.payload)) {
        ++image_.lost_pages;
      } else if (found->second.repaired) {
        ++image_.repaired_pages;
      }
    }
    pages_.erase(pages_.begin(), pages_.lower_bound(end));
    return end;
  }

  void choose_next_page() {
    const uint64_t within = image_.end % per_container_;
    image_.next_page = image_.end;
    if (flash_.info().zones && within != 0) {
      image_.next_page += std::max(within, written_in_container_of(image_.end)) - within;
    }
  }

  // An unreadable page just past the end may hide more of the log, and may become readable later.
  // New pages must outrank it. So they get a far higher epoch, and begin on a container's first
  // page, which every probe reads.
  void suspect_unreadable_end() {
    const uint64_t ring = layout_.log_pages();
    const auto is_just_ahead = [&](uint64_t position) {
      return (position + ring - image_.end % ring) % ring < 2 * kMaxGroupPages;
    };
    if (std::ranges::none_of(unreadable_, is_just_ahead)) return;
    ++image_.lost_pages;
    image_.next_epoch += kEpochLeap;
    image_.next_page = (image_.next_page + per_container_ - 1) / per_container_ * per_container_;
  }

  [[nodiscard]] bool is_whole(const PageHeader& header, uint64_t from) const {
    for (uint64_t page = std::max(from, header.group_begin()); page < header.group_end(); ++page) {
      const auto found = pages_.find(page);
      if (found == pages_.end()) return false;
      const PageHeader& other = found->second.header;
      if (other.epoch != header.epoch || other.group_begin() != header.group_begin()) return false;
    }
    return true;
  }

  [[nodiscard]] uint64_t written_in_container_of(uint64_t page) const {
    return written_[page % layout_.log_pages() / per_container_];
  }

  /// Adds the valid pages of a range to `pages_`, without reading those that it has.
  Task<Status> load(uint64_t begin, uint64_t end) {
    while (begin < end) {
      const uint64_t within = begin % per_container_;
      const uint64_t written = written_in_container_of(begin);
      uint64_t count = 0;
      while (begin + count < end && within + count < written && count < kReadPages &&
             !pages_.contains(begin + count)) {
        ++count;
      }
      if (count > 0) TENURE_CO_TRY(read_pages(begin, count));
      begin += std::max<uint64_t>(count, 1);
    }
    co_return Status();
  }

  // Of a mirror's copies the newest valid page counts, as if they were one device.
  Task<Status> read_pages(uint64_t first, uint64_t count) {
    Status failure;
    std::vector<size_t> agreeing(count);
    size_t asked = 0;
    size_t answered = 0;
    for (size_t copy = 0; copy < flash_.copies(); ++copy) {
      const Status status = co_await flash_.read_copy(copy, layout_.page_offset(first),
                                                      buffer_.span().first(count * kBlockSize));
      if (status.code() == kCopyIsOut) continue;
      ++asked;
      image_.bytes_read += blocks_to_bytes(count);
      failure.update(status);
      answered += status.ok() ? 1 : 0;
      for (uint64_t i = 0; i < count && status.ok(); ++i)
        take_page(first + i, page_at(buffer_.span(), i), copy, agreeing[i]);
    }
    if (!failure.ok() && count > 1) {
      for (uint64_t i = 0; i < count; ++i) pages_.erase(first + i);
      for (uint64_t i = 0; i < count; ++i) TENURE_CO_TRY(read_pages(first + i, 1));
      co_return Status();
    }
    for (uint64_t i = 0; i < count; ++i) {
      if (agreeing[i] == 0 || agreeing[i] == asked) continue;
      const FoundPage& found = pages_.at(first + i);
      encode_log_page(page_at(buffer_.span(), 0), found.header, found.payload);
      note_uneven(layout_.page_offset(first + i), found.copy, page_at(buffer_.span(), 0));
    }
    co_return answered == 0 ? note_unreadable(first, failure) : Status();
  }

  void note_uneven(Offset offset, size_t good_copy, Page block) {
    constexpr size_t kMostKept = 8192;
    LogImage::Uneven& uneven = image_.uneven.emplace_back(LogImage::Uneven{offset, good_copy});
    if (image_.uneven.size() <= kMostKept) uneven.data.assign(block.begin(), block.end());
  }

  Status note_unreadable(uint64_t page, const Status& error) {
    unreadable_.insert(page % layout_.log_pages());
    return unreadable_.size() > kMaxUnreadablePages ? error : Status();
  }

  /// `agreeing` counts the copies that have the page that is kept.
  void take_page(uint64_t position, Page bytes, size_t copy, size_t& agreeing) {
    const std::optional<LogPage> page = decode_log_page(bytes);
    if (!page || page->header.cache != id_) return;
    const PageHeader& header = page->header;
    if (header.number % layout_.log_pages() != position % layout_.log_pages()) return;
    if (!newest_ ||
        std::tie(header.epoch, header.number) > std::tie(newest_->epoch, newest_->number)) {
      newest_ = header;
    }
    if (header.number != position) return;
    if (agreeing > 0 && header.epoch <= pages_[position].header.epoch) {
      agreeing += header.epoch == pages_[position].header.epoch ? 1 : 0;
      return;
    }
    pages_[position] = {header, {page->payload.begin(), page->payload.end()}, page->repaired, copy};
    agreeing = 1;
  }

  Loop& loop_;
  Device& flash_;
  CacheId id_;
  Layout layout_;
  uint64_t per_container_;
  LogImage& image_;
  std::vector<uint64_t> written_;  // Readable pages of each log container.
  AlignedBuffer buffer_;
  std::map<uint64_t, FoundPage> pages_;
  std::set<uint64_t> unreadable_;  // Positions in the ring.
  std::optional<PageHeader> newest_;
};

// The log may go on where wear hides it, by commits that the ledger has not yet learned of. After a
// clean stop those would be of a later start, which the ledger knows before any client is served.
// The log stays in its zone: a stand-in with a far higher epoch outranks whatever turns up there.
void suspect_worn_end(LogImage& image) {
  if (!image.stand_ins || !image.stand_ins->may_hide_pages(image.end, image.next_page)) return;
  if (!image.last.stopped) ++image.lost_pages;
  image.next_epoch += kEpochLeap;
}

}  // namespace

Task<Status> even_out_copies(Device& flash, const LogImage& image) {
  if (image.uneven.empty()) co_return Status();
  AlignedBuffer block(kBlockSize);
  for (const LogImage::Uneven& uneven : image.uneven) {
    if (uneven.data.empty())
      TENURE_CO_TRY(flash.read_copy(uneven.good_copy, uneven.offset, block.span()));
    std::ranges::copy(uneven.data, block.span().begin());
    TENURE_CO_TRY(flash.write(uneven.offset, block.span()));
  }
  co_return co_await flash.flush();
}

Task<Result<std::unique_ptr<LogImage>>> read_log(Loop& loop, Device& flash, Superblock superblock) {
  auto image = std::make_unique<LogImage>(superblock.layout);
  image->flash = &flash;
  if (flash.info().zones) {
    image->superblock = superblock_fields(superblock);
    image->stand_ins = std::make_unique<StandInZones>(flash, superblock.id, superblock.layout);
    image->flash = image->stand_ins.get();
    TENURE_CO_TRY(image->stand_ins->find());
  }
  LogReader reader(loop, *image->flash, superblock, *image);
  TENURE_CO_TRY(reader.run());
  suspect_worn_end(*image);
  image->tally();
  co_return std::move(image);
}

}  // namespace tenure
