#include "io/rbd/session.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <map>
#include <utility>

#include "base/log.h"
#include "base/text.h"

namespace tenure {
namespace {

// These are for one call to the cluster. Some wait 5 s for clients that have died.
constexpr Duration kPatienceAtOpening = std::chrono::seconds(15);
constexpr Duration kPatienceWhileOpen = std::chrono::seconds(10);
constexpr Duration kLockCheckPeriod = std::chrono::seconds(1);
constexpr Bytes kLargestMapping = 16_GiB;

// A new epoch is more than that: it is what tells this copy of the cache from older ones.
bool differs_only_in_pages(const Custody::Tenancy& a, const Custody::Tenancy& b) {
  const auto same_epoch = [](const auto& x, const auto& y) { return x.first == y.first; };
  return a.cache == b.cache && a.may_be_dirty == b.may_be_dirty &&
         std::ranges::equal(a.reached, b.reached, same_epoch);
}

/// Openings that were given up, and whose threads still wait. A daemon tries again and again.
class LateOpenings {
 public:
  static LateOpenings& all() {
    static LateOpenings openings;
    return openings;
  }
  void add(const std::string& name, const std::shared_ptr<RbdSession>& session) {
    const std::lock_guard lock(mutex_);
    sessions_[name] = session;
  }
  bool has(const std::string& name) {
    const std::lock_guard lock(mutex_);
    return sessions_.contains(name) && !sessions_[name].expired();
  }

 private:
  std::mutex mutex_;
  std::map<std::string, std::weak_ptr<RbdSession>> sessions_;
};

}  // namespace

std::shared_ptr<RbdSession> RbdSession::open(const std::string& name, const OpenOptions& options) {
  RbdLocation location = RbdLocation::parse(name).or_throw();
  const char* const ceph_args = std::getenv("CEPH_ARGS");
  location.complete_from(ceph_args != nullptr ? ceph_args : "");
  if (!location.snapshot.empty() && options.access != DeviceAccess::kReadOnly) {
    throw Failure(name +
                  " is a snapshot, which cannot be written; serve it with --volume "
                  "NAME.read-only=true");
  }
  Status status(ETIMEDOUT, "the cluster does not answer");
  if (!LateOpenings::all().has(name)) {
    auto session = std::make_shared<RbdSession>(name);
    CallThread& thread =
        session->thread_.emplace([session] { session->check(); }, kLockCheckPeriod);
    status =
        thread.run([session, location, options] { return session->connect(location, options); },
                   kPatienceAtOpening);
    RbdImage::guard_exit();
    if (status.ok()) return session;
    if (status.code() == ETIMEDOUT) LateOpenings::all().add(name, session);
    session->close();
  }
  if (status.code() != ETIMEDOUT) throw Failure(status.message());
  throw Failure(
      fmt::format("cannot connect to {}: {}; see `ceph status`, and start again once it "
                  "serves the pool",
                  name, status.message()));
}

Status RbdSession::connect(const RbdLocation& location, const OpenOptions& options) {
  is_writable_ = options.access != DeviceAccess::kReadOnly;
  Result<std::unique_ptr<RbdImage>> image =
      RbdImage::open(name_, location, is_writable_, kPatienceWhileOpen);
  if (!image.ok()) return image.status();
  image_ = std::move(*image);
  Result<TenureRbdFacts> facts = image_->facts();
  if (!facts.ok()) return facts.status();
  RbdKeeper& keeper = keeper_.emplace(*image_, name_, location, *facts);
  size_ = Bytes{facts->size};
  Status status;
  if (is_writable_) status = image_->watch_size([this](Bytes size) { follow_size(size); });
  if (status.ok()) status = keeper.take(options);
  identity_ = keeper.identity();
  const std::lock_guard lock(findings_mutex_);
  findings_ = keeper.findings();
  return status;
}

void RbdSession::begin_closing() {
  const auto leave = [self = shared_from_this()] {
    const Status status = self->disconnect();
    if (!status.ok() && self->was_written_)
      log_warning("{} was not closed in order: {}", self->name_, status.message());
    return Status();
  };
  static_cast<void>(thread_->run(leave, Duration(0), CallThread::IfLate::kFinish));
  thread_->finish();
  RbdImage::guard_exit();
}

void RbdSession::wait_until_closed() {
  if (thread_->wait_for_end(kPatienceWhileOpen)) return;
  RbdImage::guard_exit();
  if (was_written_ && !is_closing_late_.exchange(true))
    log_warning("{} was not closed in order: the cluster does not answer", name_);
}

void RbdSession::close() {
  begin_closing();
  wait_until_closed();
}

Status RbdSession::disconnect() {
  Status status;
  if (keeper_) status = keeper_->put_to_rest();
  keeper_.reset();
  image_.reset();
  return status;
}

void RbdSession::check() {
  if (!keeper_ || is_lost()) return;
  if (const std::optional<std::string> loss = keeper_->find_loss()) give_up(*loss);
}

// The holder of the lock carries out `rbd resize` for others, and librbd lets it refuse none.
void RbdSession::follow_size(Bytes size) {
  const Bytes before = size_;
  if (size >= before) {
    size_ = size;
    return;
  }
  // It may grow again before the next start. Waiting here would hold up the note's own write.
  const auto record = [self = shared_from_this()] {
    return self->keeper_ ? self->keeper_->record_damage() : Status();
  };
  static_cast<void>(thread_->run(record, Duration(0), CallThread::IfLate::kFinish));
  give_up(fmt::format("it was shrunk from {} to {}", format_bytes(before), format_bytes(size)));
}

void RbdSession::give_up(const std::string& why) {
  const Status loss(ENOTCONN, fmt::format("{} is no longer used, since {}", name_, why));
  if (!lose(loss)) return;
  log_error("{}. Its requests fail until a restart; any dirty data stays on the cache",
            loss.message());
}

void RbdSession::note_error(int code) {
  if (code == ESHUTDOWN) give_up("the cluster has blocklisted this client");
  if (code == EROFS && is_writable_) give_up("its exclusive lock was broken");
}

Custody::Findings RbdSession::findings() const {
  const std::lock_guard lock(findings_mutex_);
  return findings_;
}

Status RbdSession::record(const Tenancy& tenancy, bool has_acted) {
  const std::lock_guard turn(recording_);
  const bool is_known = recorded_ && has_acted == has_acted_;
  if (!is_writable_ || (is_known && recorded_ == tenancy)) return {};
  const bool is_minor = is_known && differs_only_in_pages(*recorded_, tenancy);
  const auto write = [self = shared_from_this(), tenancy, has_acted] {
    return self->keeper_ ? self->keeper_->record(tenancy, has_acted)
                         : Status(ENODEV, "it is closed");
  };
  Status status = thread_->run(write, kPatienceWhileOpen);
  if (status.ok()) {
    recorded_ = tenancy;
    has_acted_ = has_acted;
    const std::lock_guard lock(findings_mutex_);
    findings_.last = tenancy;
    if (has_acted) findings_.others = is_lost() ? Others::kMayHaveWritten : Others::kNone;
  }
  if (status.ok() || is_minor) return {};
  recorded_.reset();
  if (status.code() != ETIMEDOUT) return status;
  return {ETIMEDOUT, fmt::format("cannot write the metadata of {}: {}", name_, status.message())};
}

int RbdSession::submit(TenureRbdRequest& request) {
  if (request.kind != TenureRbdKind::kRead && request.kind != TenureRbdKind::kFlush)
    was_written_.store(true, std::memory_order_relaxed);
  return image_->submit(request);
}

std::vector<Allocation> RbdSession::allocation(Extent extent) {
  extent.length = std::min(extent.length, kLargestMapping);
  const auto runs = std::make_shared<std::vector<Allocation>>();
  const Status status =
      thread_->run([self = shared_from_this(), extent, runs] { return self->map(extent, *runs); },
                   kPatienceWhileOpen);
  return status.ok() ? *runs : std::vector<Allocation>();
}

Status RbdSession::map(Extent extent, std::vector<Allocation>& runs) {
  if (!image_) return {};
  Result<TenureRbdFacts> facts = image_->facts();
  if (!facts.ok() || !facts->maps_holes) return facts.status();
  // Some releases of librbd misplace their answers to a question that starts within an object.
  const uint64_t object = facts->object_size;
  const uint64_t begin = extent.offset.value / object * object;
  const uint64_t end = std::min(facts->size, (extent.end().value + object - 1) / object * object);
  if (end < extent.end().value) return {};
  Result<std::vector<Extent>> data = image_->data_in({Offset{begin}, Bytes{end - begin}});
  if (!data.ok()) return data.status();
  Offset at = extent.offset;
  const auto extend_to = [&](Offset to, bool hole) {
    to = std::min(to, extent.end());
    if (to <= at) return;
    if (runs.empty() || runs.back().hole != hole) runs.push_back({.hole = hole, .zero = hole});
    runs.back().length += to - at;
    at = to;
  };
  for (const Extent each : *data) {
    extend_to(Offset{each.offset.value / object * object}, true);
    extend_to(Offset{(each.end().value + object - 1) / object * object}, false);
  }
  extend_to(extent.end(), true);
  return {};
}

}  // namespace tenure
