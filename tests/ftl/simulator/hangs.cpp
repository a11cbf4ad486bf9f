#include "tests/ftl/simulator/hangs.h"

#include <algorithm>

#include "base/copy_bytes.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestHang = 40s;
/// For a request that no hang concerns, or from when the last one has ended.
constexpr Duration kLivenessBound = 10s;
/// Under a time limit, however long hangs go on. A request may meet the limit many times.
constexpr Duration kBoundWhileHanging = 120s;

/// Stands in front of a disk, with one of the bugs that a time limit invites.
class HangSaboteur final : public Device {
 public:
  HangSaboteur(Loop& loop, Device& disk, Sabotage bug, Mutex& shared_queue)
      : loop_(loop), disk_(disk), bug_(bug), shared_queue_(shared_queue), writes_(loop) {}

  [[nodiscard]] const DeviceInfo& info() const override { return disk_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return spoil(disk_.read(offset, data));
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    if (bug_ != Sabotage::kLateWrite) co_return co_await spoil(disk_.write(offset, data));
    const auto pending = std::make_shared<Pending>(AlignedBuffer(data.size()), std::nullopt);
    copy_bytes(data, pending->data.span());
    writes_.spawn(land(offset, pending));
    for (int i = 0; i < 10 && !pending->result; ++i) co_await loop_.sleep(20ms);
    co_return pending->result.value_or(Status(kGivenUp, "given up and forgotten"));
  }
  Task<Status> flush() override { return spoil(disk_.flush()); }
  Task<Status> discard(Extent extent) override { return spoil(disk_.discard(extent)); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return spoil(disk_.write_zeroes(extent, may_unmap));
  }
  Task<std::optional<WriteMark>> write_mark() override { return disk_.write_mark(); }

 private:
  struct Pending {
    AlignedBuffer data;
    std::optional<Status> result;
  };

  Task<> land(Offset offset, std::shared_ptr<Pending> pending) {
    pending->result = co_await disk_.write(offset, pending->data.span());
  }

  Task<Status> spoil(Task<Status> request) {
    std::optional<Mutex::Guard> turn;
    if (bug_ == Sabotage::kSharedQueue) turn.emplace(co_await shared_queue_.lock());
    Status status = co_await request;
    if (bug_ == Sabotage::kLostWakeup && status.code() == kGivenUp) co_await loop_.sleep(1000h);
    co_return status;
  }

  Loop& loop_;
  Device& disk_;
  Sabotage bug_;
  Mutex& shared_queue_;
  TaskGroup writes_;
};

}  // namespace

Hangs::Hangs(World& world)
    : world_(world), hanging_disk_(world.disks.size() - 1), shared_queue_(world.loop) {
  if (world.random.chance(0.7)) time_limit_ = world.random.chance(0.5) ? 300ms : 2s;
  world.disks[hanging_disk_].device.behaviour().stall = [this] { return draw_stall(); };
}

Hangs::~Hangs() { world_.disks[hanging_disk_].device.behaviour().stall = {}; }

// Either one request is stuck while others pass it, or the whole disk pauses.
Duration Hangs::draw_stall() {
  const Instant now = world_.loop.now();
  Random& random = world_.random;
  if (world_.faults.disk_hangs > 0 && now >= paused_until_ &&
      random.chance(world_.faults.disk_hangs)) {
    const Duration hang(random.below((random.chance(0.7) ? Duration(3s) : kLongestHang).count()));
    hangs_until_ = std::max(hangs_until_, now + hang);
    if (random.chance(0.6)) return hang;
    paused_until_ = now + hang;
  }
  return std::max(paused_until_, now) - now;
}

std::vector<Backing> Hangs::limit(std::vector<Backing> disks) {
  for (Backing& disk : disks) {
    disk.device =
        &timed_.emplace_back(world_.loop, *disk.device, TimedDevice::Limits{time_limit_, 128_KiB});
    if (!concerns_hangs(world_.sabotage)) continue;
    // A late write is planted in place of the time limit, which would hold the next one back.
    Device& inner = world_.sabotage == Sabotage::kLateWrite
                        ? static_cast<Device&>(world_.disks[timed_.size() - 1].device)
                        : *disk.device;
    saboteurs_.push_back(
        std::make_unique<HangSaboteur>(world_.loop, inner, world_.sabotage, shared_queue_));
    disk.device = saboteurs_.back().get();
  }
  return disks;
}

uint64_t Hangs::timeouts() const {
  uint64_t count = 0;
  for (const TimedDevice& disk : timed_) count += disk.health().timeouts;
  return count;
}

Task<> Hangs::wait_until_overdue(std::optional<size_t> disk) {
  Loop& loop = world_.loop;
  const Instant latest = time_limit_ ? loop.now() + kBoundWhileHanging : Instant::max();
  co_await loop.sleep(kLivenessBound);
  if (disk && *disk != hanging_disk_) co_return;
  while (loop.now() < std::min(latest, hangs_until_ + kLivenessBound)) {
    co_await loop.sleep_until(std::min(latest, hangs_until_ + kLivenessBound));
  }
}

}  // namespace tenure::testing
