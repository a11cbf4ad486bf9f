#pragma once

#include <boost/intrusive/list.hpp>
#include <functional>
#include <map>
#include <vector>

#include "ftl/common/flush_group.h"

namespace tenure {

/// A device that several shards use, each through a Port, from any thread. Whatever the device
/// cannot do on a shard's own thread moves to the home loop, where all of this class's state lives.
///
/// Flushes are shared, and a failed one is reported to every port that had a write at stake.
class SharedDevice {
 public:
  /// One shard's view of a slice of the device.
  class Port final : public Device {
   public:
    /// `open_zones` is its share of a zoned device's limit.
    Port(SharedDevice& shared, Extent slice, uint32_t open_zones);

    /// For the port of a whole disk that has grown.
    void resize(Bytes size) { info_.size = size; }

    [[nodiscard]] const DeviceInfo& info() const override { return info_; }
    Task<Status> read(Offset offset, std::span<std::byte> data) override;
    Task<Status> write(Offset offset, std::span<const std::byte> data) override {
      return append(offset, data, 0);
    }
    Task<Status> append(Offset offset, std::span<const std::byte> data, uint8_t placement) override;
    Task<Status> flush() override { return at_home(flush_for_all()); }
    Task<Status> discard(Extent extent) override;
    Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
    Task<Result<std::vector<Allocation>>> allocation(Extent extent) override {
      return at_home(device_.allocation({extent.offset + start_, extent.length}));
    }
    [[nodiscard]] DiskCost cost() const override { return cost_; }
    [[nodiscard]] Offset head() const override { return device_.head(); }
    [[nodiscard]] uint64_t change_stamp() const override { return device_.change_stamp(); }
    Task<std::optional<WriteMark>> write_mark() override { return at_home(device_.write_mark()); }
    Task<Status> reset_zone(Offset zone) override {
      return at_home(device_.reset_zone(zone + start_));
    }
    Task<Status> finish_zone(Offset zone) override {
      return at_home(device_.finish_zone(zone + start_));
    }
    /// The next flush reaches the device, although no write needs it. Only for home.
    void insist_on_flush() { covering_flush_ = shared_.flushes_.next_flush(); }
    Task<Status> check_zone(Offset zone) override {
      return at_home(device_.check_zone(zone + start_));
    }
    Task<Result<Bytes>> zone_fill(Offset zone) override {
      return at_home(device_.zone_fill(zone + start_));
    }

   private:
    template <typename T>
    Task<T> at_home(Task<T> task) {
      Loop& here = shared_.home_.or_own();
      return &here == &shared_.home_ ? std::move(task)
                                     : run_on(here, shared_.home_, std::move(task));
    }
    template <typename Change>
    Task<Status> change(Change make);
    Task<Status> read_at_home(Offset offset, std::span<std::byte> data);
    Task<Status> flush_for_all();

    SharedDevice& shared_;
    Device& device_;
    Bytes start_;
    DeviceInfo info_;
    DiskCost cost_;  // As of the last read.
    bool direct_;
    // Only home touches these. A direct port's writes are not counted, so any failure is its own.
    uint64_t writes_begun_ = 0;
    uint64_t writes_ended_ = 0;
    uint64_t writes_settled_ = 0;
    uint64_t losses_seen_ = 0;
    uint64_t covering_flush_ = 1;  // The first that covers the writes that have ended.
  };

  SharedDevice(Loop& home, Device& device)
      : home_(home), device_(device), flushes_(home, device), erased_(home) {}

  [[nodiscard]] Device& device() const { return device_; }
  [[nodiscard]] uint64_t flushes() const { return flushes_.flushes(); }
  /// While this is on, a read that repeats an earlier one is answered from RAM. It is for starts
  /// and stops, when each shard takes the same samples of a disk and none writes it.
  void remember_reads(bool on);

  /// Called at home when a flush has failed, before any port is told.
  std::function<void()> on_lost_writes;

 private:
  /// A discard or zeroing that waits to be merged with its neighbours.
  struct Erasure : boost::intrusive::list_base_hook<
                       boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
    enum class Kind : uint8_t { kDiscard, kZero, kZeroAndUnmap };

    Erasure(Kind what, Extent where) : kind(what), extent(where) {}
    Kind kind;
    Extent extent;
    bool taken = false;
    std::optional<Status> result;
  };

  Task<Status> read(Offset offset, std::span<std::byte> data);
  Task<Status> erase(Erasure::Kind kind, Extent extent);
  Task<> erase_with_neighbours(const Erasure& erasure);

  Loop& home_;
  Device& device_;
  FlushGroup flushes_;
  bool remembering_ = false;
  std::map<std::pair<Offset, size_t>, std::vector<std::byte>> remembered_;
  Bytes remembered_size_;
  boost::intrusive::list<Erasure, boost::intrusive::constant_time_size<false>> erasures_;

  WaitQueue erased_;
};

}  // namespace tenure
