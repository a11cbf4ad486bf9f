#include "io/rbd/keeper.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <fstream>
#include <thread>
#include <utility>

#include "base/log.h"
#include "io/rbd/call_thread.h"

namespace tenure {
namespace {

std::string own_host_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  std::string word = name.data();
  std::ranges::replace_if(word, [](char letter) { return letter <= ' '; }, '_');
  return word;
}

// Containers can share a host name and a boot, and yet not see each other's OwnerLock.
std::string own_boot_and_network() {
  std::string boot;
  std::ifstream("/proc/sys/kernel/random/boot_id") >> boot;
  struct stat network{};
  if (boot.empty() || stat("/proc/self/ns/net", &network) != 0) return "";
  return fmt::format("{}/{}", boot, network.st_ino);
}

}  // namespace

RbdKeeper::RbdKeeper(RbdImage& image, std::string name, RbdLocation location,
                     const TenureRbdFacts& facts)
    : image_(image),
      name_(std::move(name)),
      location_(std::move(location)),
      spec_(fmt::format("{}/{}{}{}", location_.pool, location_.space,
                        location_.space.empty() ? "" : "/", location_.image)),
      facts_(facts),
      identity_(fmt::format("rbd:{}:{}:{}", facts.cluster, facts.pool, facts.id)),
      host_(own_host_name()),
      boot_(own_boot_and_network()) {
  if (!location_.snapshot.empty()) identity_ += fmt::format("@{}", facts.snapshot);
}

std::string RbdKeeper::process_name(uint64_t client) const {
  return fmt::format("{} client.{}", identity_, client);
}

Result<std::optional<ImageNote>> RbdKeeper::read_note(bool force) {
  Result<std::optional<std::string>> text = image_.metadata(ImageNote::kKey);
  if (!text.ok()) return text.status();
  std::optional<ImageNote> note = *text ? ImageNote::decode(**text) : std::nullopt;
  if (*text && !note && !force) {
    return Status(EUCLEAN, fmt::format("the note '{}' in the metadata of {} is damaged, or of a "
                                       "later release: use that release. If no cache holds dirty "
                                       "data of it, `tenure detach --force --backing` frees it",
                                       ImageNote::kKey, name_));
  }
  if (note && note->image != identity_) note.reset();
  return note;
}

Status RbdKeeper::check_note(const std::optional<ImageNote>& note,
                             const OpenOptions& options) const {
  if (!note || !note->tenancy.may_be_dirty || note->tenancy.cache == options.cache ||
      options.force) {
    return {};
  }
  return {EBUSY,
          fmt::format("cache {:016x} on host {} may hold dirty data of {}: run `tenure flush` "
                      "or `tenure detach` there first, with its daemon stopped. If that "
                      "cache is gone, `tenure detach --force --backing` frees the image and "
                      "loses that data",
                      note->tenancy.cache, note->host, name_)};
}

Result<bool> RbdKeeper::is_watching(uint64_t client) {
  Result<std::vector<uint64_t>> clients = image_.watchers();
  if (!clients.ok()) return clients.status();
  return std::ranges::count(*clients, client) > 0;
}

Result<std::optional<uint64_t>> RbdKeeper::find_bystander(uint64_t holder) {
  Result<std::vector<uint64_t>> clients = image_.watchers();
  if (!clients.ok()) return clients.status();
  for (const uint64_t client : *clients) {
    if (client != holder && client != facts_.client) return std::optional(client);
  }
  return std::optional<uint64_t>();
}

Status RbdKeeper::check_holder(const Left& left, const OpenOptions& options) {
  if (!left.holder) return {};
  const bool is_tenure = left.is_held_by_writer();
  const ImageNote note = left.note.value_or(ImageNote());
  const bool is_same_cache = options.cache != 0 && note.tenancy.cache == options.cache;
  // The cluster takes half a minute to miss a client, but this host knows its processes at once.
  const bool is_of_this_boot =
      is_tenure && note.host == host_ && !boot_.empty() && note.boot == boot_;
  Result<bool> is_alive = is_of_this_boot
                              ? Result<bool>(OwnerLock::is_taken(process_name(note.client)))
                              : is_watching(left.holder->client);
  if (!is_alive.ok()) return is_alive.status();
  const std::string holder =
      is_tenure ? fmt::format("cache {:016x} on host {}", note.tenancy.cache, note.host)
                : fmt::format("client.{} at {}", left.holder->client, left.holder->address);
  if (*is_alive) {
    return {
        EBUSY,
        fmt::format("{} is in use: {} holds its exclusive lock{}; stop that first{}", name_, holder,
                    is_tenure && note.tenancy.may_be_dirty ? ", and may hold dirty data of it" : "",
                    is_of_this_boot ? "" : ". If it has just died, try again in 30 s")};
  }
  const bool is_own = is_tenure && (is_same_cache || note.host == host_);
  if (is_own || options.force || options.access == DeviceAccess::kReadOnly) return {};
  return {EPERM, fmt::format("{} is locked by {}, which no longer answers. If that is down for "
                             "good, `rbd lock ls {}` and `rbd lock rm` free the image",
                             name_, holder, spec_)};
}

// A killed process takes a moment to end.
Result<RbdKeeper::Left> RbdKeeper::wait_for_turn(const OpenOptions& options) {
  const auto deadline = std::chrono::steady_clock::now() + options.busy_wait;
  for (;;) {
    Result<std::optional<ImageNote>> note = read_note(options.force);
    if (!note.ok()) return note.status();
    Result<std::optional<TenureRbdHolder>> holder = image_.holder();
    if (!holder.ok()) return holder.status();
    const Left left{*note, *holder};
    const Status held = check_holder(left, options);
    if (held.code() != EBUSY) {
      Status refusal = check_note(left.note, options);
      refusal.update(held);
      if (refusal.ok()) return left;
      return refusal;
    }
    if (std::chrono::steady_clock::now() >= deadline) return held;
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
  }
}

Status RbdKeeper::take(const OpenOptions& options) {
  note_.others = Custody::Others::kNone;
  if (!location_.snapshot.empty()) return {};
  const bool writes = options.access != DeviceAccess::kReadOnly;
  if (writes && !facts_.has_lock_feature) {
    return {ENOTSUP, fmt::format("{} has no exclusive lock, so other hosts could write behind the "
                                 "cache; run `rbd feature enable {} exclusive-lock`",
                                 name_, spec_)};
  }
  Result<Left> left = wait_for_turn(options);
  if (!left.ok() || !writes) return left.status();

  if (!process_.take_name(process_name(facts_.client)))
    return {EBUSY, name_ + " is in use: another process claims this connection's number"};
  Status status = CallThread::without_cancelling([&] { return seize(*left, options); });
  // Until the survey has ended, the note keeps what the next opening would need to repeat it.
  if (status.ok() && note_.at_rest) {
    Result<Custody::Others> others = judge(*note_.at_rest);
    if (!others.ok()) return others.status();
    note_.others = std::max(note_.others, *others);
    note_.at_rest.reset();
    status = image_.set_metadata(ImageNote::kKey, note_.encode());
  }
  has_lock_ = status.ok();
  return status;
}

Status RbdKeeper::seize(const Left& left, const OpenOptions& options) {
  const ImageNote last = left.note.value_or(ImageNote());
  const bool is_own = options.cache != 0 && last.tenancy.cache == options.cache;
  const bool goes_by_lock = is_own && !last.at_rest && left.is_held_by_writer();
  // A client that waits for the lock can take it once it is broken, write, and hand it on.
  Result<std::optional<uint64_t>> bystander = std::optional<uint64_t>();
  if (goes_by_lock) bystander = find_bystander(last.client);
  if (!bystander.ok()) return bystander.status();
  if (*bystander && last.tenancy.may_be_dirty && !options.force) {
    return {EBUSY, fmt::format("{} is in use: client.{} has it open, and could write it while this "
                               "cache takes its lock back; stop that first, see `rbd status {}`. "
                               "If it has just died, try again in 30 s",
                               name_, **bystander, spec_)};
  }
  if (left.holder) {
    log_info("breaking the lock that client.{} left on {}", left.holder->client, name_);
    if (Status status = image_.break_lock(*left.holder); !status.ok()) return status;
  }
  if (Status status = image_.lock(); !status.ok()) return status;
  if (goes_by_lock && !*bystander) bystander = find_bystander(last.client);
  // Another host may have come and gone since the note was read.
  Result<std::optional<ImageNote>> note = read_note(options.force);
  if (!note.ok()) return note.status();
  if (*note != left.note)
    return {EBUSY, name_ + " is in use: another Tenure has just opened it; try again"};

  const bool is_untouched = goes_by_lock && bystander.ok() && !*bystander;
  note_ = {.image = identity_,
           .tenancy = last.tenancy,
           .host = host_,
           .boot = boot_,
           .client = facts_.client};
  // Whoever else opens it may write without a word to the note's cache.
  if (is_own && (last.at_rest || is_untouched)) {
    note_.others = last.others;
    note_.at_rest = last.at_rest;
  } else if (is_own) {
    log_warning("another client {} the lock of {}, and may have written it",
                goes_by_lock ? "could have had" : "has taken", name_);
  } else if (last.tenancy.may_be_dirty) {
    log_warning("{} is taken from cache {:016x} on host {}, which may hold dirty data of it", name_,
                last.tenancy.cache, last.host);
  }
  return image_.set_metadata(ImageNote::kKey, note_.encode());
}

Result<Custody::Others> RbdKeeper::judge(const ImageNote::AtRest& rest) {
  using Others = Custody::Others;
  if (rest.digest) {
    Result<std::optional<uint64_t>> digest = image_.digest();
    if (!digest.ok()) return digest.status();

    if (*digest) return *digest == rest.digest ? Others::kNone : Others::kMayHaveWritten;
  }
  if (facts_.modified != rest.modified) return Others::kMayHaveWritten;
  log_warning("{} has too many objects to survey, so only samples show whether it was changed",
              name_);
  return Others::kUnknown;
}

std::optional<std::string> RbdKeeper::find_loss() {
  Status status;
  if (!location_.snapshot.empty()) {
    status = image_.find_snapshot();
    if (status.code() == ENOENT) return "the snapshot was removed";
  } else if (has_lock_) {
    Result<std::optional<TenureRbdHolder>> holder = image_.holder();
    status = holder.status();
    if (holder.ok() && (!*holder || (*holder)->client != facts_.client))
      return "its exclusive lock was broken";
  }
  if (status.code() == ESHUTDOWN) return "the cluster has blocklisted this client";
  return std::nullopt;
}

// If the lock was broken without blocklisting, librbd would still write for this client.
Status RbdKeeper::write_note(const std::optional<ImageNote>& note) {
  if (!has_lock_) return {};
  if (const std::optional<std::string> loss = find_loss())
    return {ENOLCK, fmt::format("cannot write the metadata of {}: {}", name_, *loss)};
  return image_.set_metadata(ImageNote::kKey, note ? std::optional(note->encode()) : std::nullopt);
}

Status RbdKeeper::record(const Custody::Tenancy& tenancy, bool has_acted) {
  ImageNote next = note_;
  next.tenancy = tenancy;
  if (has_acted && !is_damaged_) next.others = Custody::Others::kNone;
  Status status = write_note(next);
  if (status.ok()) note_ = next;
  return status;
}

Status RbdKeeper::record_damage() {
  if (std::exchange(is_damaged_, true)) return {};
  note_.others = Custody::Others::kMayHaveWritten;
  return write_note(note_);
}

Status RbdKeeper::put_to_rest() {
  if (!has_lock_ || find_loss()) return {};
  if (note_.tenancy.cache == 0) return write_note(std::nullopt);
  Result<TenureRbdFacts> now = image_.facts();
  if (!now.ok()) return now.status();
  ImageNote note = note_;
  ImageNote::AtRest& rest = note.at_rest.emplace(ImageNote::AtRest{now->modified, std::nullopt});
  // A digest could not undo that finding. That of the opening is no use even without a write of
  // Tenure's: as the lock's holder, librbd flattens or sparsifies the image for others.
  if (note.others != Custody::Others::kMayHaveWritten) {
    Result<std::optional<uint64_t>> digest = image_.digest();
    if (!digest.ok()) return digest.status();
    rest.digest = *digest;
  }
  return write_note(note);
}

}  // namespace tenure
