#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <vector>

#include "base/random.h"
#include "io/device.h"
#include "io/loop.h"

namespace tenure {

enum class DeviceOp : uint8_t { kRead, kWrite, kFlush, kDiscard };

/// A device in memory that is as unkind as the Device contract allows: it shuffles completions,
/// drops, tears and reorders unflushed writes, and fails on request. It aborts on misuse.
class SimDevice final : public Device {
 public:
  struct Behaviour {
    /// Each operation takes a random time up to this. With zero it finishes without waiting.
    Duration max_latency{0};
    /// Discarded space reads as zeroes, noise or its old contents. Otherwise always as zeroes.
    bool wild_discard = false;
    /// Sees each operation as it starts, and returns an errno value to fail it, or 0.
    std::function<int(DeviceOp, Extent)> fault;
    /// Asked before each operation takes effect and again before it ends: how long it hangs there.
    std::function<Duration()> stall;
    /// Sees each flush, and returns true to report success without doing it.
    std::function<bool()> skip_flush;
  };

  struct Counters {
    Bytes read;
    Bytes written;
    Bytes discarded;
    uint64_t reads = 0;
    uint64_t writes = 0;
    uint64_t flushes = 0;
  };

  SimDevice(Loop& loop, DeviceInfo info, uint64_t seed = 1);

  Behaviour& behaviour() { return behaviour_; }
  [[nodiscard]] const Counters& counters() const { return counters_; }
  /// What reads return now. A test may change it, as damage or as another program's write.
  [[nodiscard]] std::span<std::byte> contents() { return contents_; }
  void resize(Bytes size);

  enum class Wear : uint8_t { kNone, kReadOnly, kOffline };
  void wear_out(Offset zone, Wear wear) { zone_at(zone).wear = wear; }

  /// Each unflushed sector keeps one of the values it had since its last flush. Destroy the
  /// tasks that use the device first.
  void lose_power();
  /// The same for a process that was killed: nothing is lost, and nothing is in flight.
  void abandon_requests();

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Status> reset_zone(Offset zone) override;
  Task<Status> finish_zone(Offset zone) override;
  Task<Result<Bytes>> zone_fill(Offset zone) override;
  Task<Status> check_zone(Offset zone) override;

 private:
  /// What an unflushed write replaced.
  struct Undo {
    uint64_t id;
    uint64_t finished_at;  // On the clock of `events_`.
    Offset offset;
    std::vector<std::byte> before;
  };
  struct Zone {
    Bytes fill;
    bool writing = false;
    Wear wear = Wear::kNone;
  };

  Status begin(DeviceOp op, Extent extent);
  Task<> delay();
  Task<Status> store(Offset offset, std::span<const std::byte> data, Status outcome);
  void apply(Offset offset, std::span<const std::byte> data, uint64_t id);
  void lose_writes(uint64_t finished_before);
  Zone& zone_at(Offset offset);

  Loop& loop_;
  DeviceInfo info_;
  Random random_;
  Behaviour behaviour_;
  Counters counters_;
  std::vector<std::byte> contents_;
  std::vector<Undo> unflushed_;  // Oldest first.
  std::vector<Zone> zones_;
  uint64_t events_ = 0;
};

}  // namespace tenure
