#pragma once

#include <boost/intrusive/list.hpp>
#include <memory>
#include <optional>
#include <string>

#include "base/large_array.h"
#include "io/buffer_pool.h"
#include "io/device.h"
#include "io/task_group.h"

namespace tenure {

/// How a disk has been answering.
struct DiskHealth {
  Duration longest_wait{0};  ///< Of the requests that have not been given up.
  /// It has not answered since a request was given up, or its last answer was that it is gone.
  bool unreachable = false;
  uint32_t late_writes = 0;  ///< Changes that were given up, and may still land.
  uint64_t timeouts = 0;
  /// Errors of a disk that was there, in the latest series: it ends after kErrorsAreRecentFor
  /// without one, if the last request succeeded.
  uint64_t recent_errors = 0;
  std::string last_error;
  std::string loss;  ///< Why the disk is no longer this process's to use; see Custody.
};

/// Puts a time limit on the requests to any disk. One that exceeds it fails with kGivenUp.
///
/// The disk may still carry such a request out. So it works on buffers of this device, never on the
/// caller's; and until a change that was given up has ended, flushes and all requests that overlap
/// it are held back. A flush that was given up has lost nothing: if it fails, so does the next.
///
/// After a request is given up, new ones fail within a second until the disk answers again.
class TimedDevice final : public Device {
 public:
  static constexpr Duration kLongWait = std::chrono::seconds(5);  ///< Is logged.
  static constexpr Duration kSilenceInAHurry = std::chrono::seconds(6);
  static constexpr Duration kErrorsAreRecentFor = std::chrono::minutes(1);

  struct Limits {
    std::optional<Duration> time;
    Bytes buffers;  ///< The most data in flight. Larger requests are split.
  };

  /// While one lives, a request is given up once the disk has answered neither it nor an earlier
  /// one for kSilenceInAHurry. If that is a write or a flush, all others are given up with it. A
  /// slow disk that works through its queue is waited for.
  class [[nodiscard]] Hurry {
   public:
    explicit Hurry(TimedDevice& device);
    Hurry(const Hurry&) = delete;
    Hurry& operator=(const Hurry&) = delete;
    ~Hurry() {
      if (--device_.hurries_ == 0) device_.hurry_ran_out_ = false;
    }

   private:
    TimedDevice& device_;
  };

  TimedDevice(Loop& loop, Device& disk, Limits limits);

  [[nodiscard]] DiskHealth health() const;
  /// Whether the disk has no request. Over real I/O, destroy this device only then.
  [[nodiscard]] bool is_idle() const { return flights_.empty(); }
  /// Takes the wrapped disk, and destroys it once it has no request. No call may be under way, and
  /// later ones fail.
  void close(std::unique_ptr<Device> disk);

  [[nodiscard]] const DeviceInfo& info() const override {
    return closed_info_ ? *closed_info_ : disk_.info();
  }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  [[nodiscard]] uint64_t change_stamp() const override { return disk_.change_stamp(); }
  Task<std::optional<WriteMark>> write_mark() override;

 private:
  enum class Kind : uint8_t { kRead, kMap, kFlush, kMark, kWrite, kDiscard, kZero, kZeroAndUnmap };
  struct Operation {
    Kind kind = Kind::kRead;
    Extent extent;
    std::byte* into = nullptr;
    const std::byte* from = nullptr;
    std::optional<WriteMark>* mark = nullptr;
    std::vector<Allocation>* map = nullptr;

    [[nodiscard]] bool only_looks() const { return kind <= Kind::kMap; }
    [[nodiscard]] bool changes() const { return kind >= Kind::kWrite; }
    [[nodiscard]] bool concerns_all() const { return kind == Kind::kFlush || kind == Kind::kMark; }
  };

  using Hook =
      boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
  template <typename T>
  using List = boost::intrusive::list<T, boost::intrusive::constant_time_size<false>>;
  struct Flight;

  /// A request as its caller sees it. It is in `queue_` until it is sent.
  struct Call : Hook {
    Call(Loop& loop, const Operation& what) : operation(what), arrived(loop.now()), changed(loop) {}
    Call(const Call&) = delete;
    Call& operator=(const Call&) = delete;
    ~Call();

    Operation operation;
    Instant arrived;
    Flight* flight = nullptr;
    std::optional<Status> result;
    WaitQueue changed;
  };

  /// A request that the disk has. It is in `flights_`.
  struct Flight : Hook {
    Flight(Call* caller, const Operation& what, Instant now)
        : call(caller), operation(what), sent(now), advanced(now) {}
    Flight(const Flight&) = delete;
    Flight& operator=(const Flight&) = delete;
    ~Flight();

    Call* call;  ///< Null for a probe, and once it is given up.
    Operation operation;
    Instant sent;
    Instant advanced;  ///< In a hurry: when the disk last answered a request sent before it.
    bool late = false;
    std::optional<WriteMark> mark;
    std::vector<Allocation> map;
  };

  Task<Status> in_pieces(Operation whole, Bytes piece);
  Task<Status> perform(Operation operation);
  [[nodiscard]] bool is_held_back(const Operation& operation) const;
  [[nodiscard]] Instant deadline_of(const Call& call) const;
  void send_queued(Instant now);
  Task<> fly(Call* call, Operation operation, BufferPool::Lease buffer, Instant sent);
  Task<Status> take_mark(Flight& flight);
  Task<Status> take_map(Flight& flight);
  Task<Status> pass_on(Flight& flight, std::span<std::byte> data);
  void note_answer(const Status& status, Instant now);
  void probe();
  void wake_calls();
  [[nodiscard]] std::string describe(const Operation& operation) const;
  void complain(const Call& call);
  Status give_up(Call& call);

  Loop& loop_;
  Device& disk_;
  Limits limits_;
  BufferPool buffers_;
  AlignedBuffer probe_buffer_;
  List<Call> queue_;
  List<Flight> flights_;
  uint32_t in_flight_ = 0;
  uint32_t late_ = 0;  // Of those, the ones that were given up.
  uint32_t maps_in_flight_ = 0;
  uint32_t hurries_ = 0;
  bool hurry_ran_out_ = false;
  bool probing_ = false;
  bool sending_ = false;
  bool silent_ = false;
  bool complained_ = false;
  Instant quiet_since_;  // The last answer, or when the disk was first asked after it.
  Instant next_complaint_ = Instant::min();
  Status late_flush_;  // The failure of a flush that was given up, until a caller has had it.
  Status last_answer_;
  Status last_error_;
  Instant last_error_at_;
  uint64_t errors_in_series_ = 0;
  uint64_t timeouts_ = 0;
  std::optional<DeviceInfo> closed_info_;
  std::unique_ptr<Device> closed_disk_;
  TaskGroup tasks_;
};

}  // namespace tenure
