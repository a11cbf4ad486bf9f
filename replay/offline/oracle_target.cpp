#include "replay/offline/oracle_target.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <numeric>
#include <unordered_map>

#include "base/copy_bytes.h"
#include "base/text.h"
#include "io/mutex.h"
#include "io/task_group.h"
#include "replay/offline/block_accesses.h"
#include "replay/offline/modelled_ssd.h"

namespace tenure {
namespace {

constexpr size_t kOracleReadsAtOnce = 32;

std::span<std::byte> blocks_of(AlignedBuffer& buffer, size_t first, size_t count = 1) {
  return buffer.span().subspan(first * kBlockSize, count * kBlockSize);
}

/// Carries out a packer's moves: the write buffer in RAM, and the containers on flash.
class OracleStore {
 public:
  OracleStore(const OraclePlan& plan, Device& flash, Offset start, bool trim)
      : flash_(flash),
        start_(start),
        trim_(trim),
        pages_(plan.geometry.pages_per_unit),
        // Copy-forward can all but double a full buffer.
        frames_(size_t{2} * plan.options.buffer_containers * pages_ * kBlockSize),
        container_(size_t{pages_} * kBlockSize),
        free_frames_(frames_.size() / kBlockSize) {
    std::iota(free_frames_.begin(), free_frames_.end(), 0);
  }

  Task<Status> read(uint32_t stay, std::optional<uint32_t> page, std::span<std::byte> block) {
    if (page) co_return co_await flash_.read(start_ + blocks_to_bytes(*page), block);
    copy_bytes(blocks_of(frames_, frame_of_.at(stay)), block);
    co_return Status();
  }

  Task<Status> apply(const ContainerPacker::Moves& moves, std::span<const std::byte> accessed) {
    for (const uint32_t stay : moves.dropped) release_frame(stay);
    if (moves.stored) hold(*moves.stored, accessed);
    auto copy = moves.copied.begin();
    for (const uint32_t container : moves.erased) {
      const Extent extent = container_extent(container);
      const auto lies_here = [&] {
        return copy != moves.copied.end() && copy->page / pages_ == container;
      };
      if (lies_here()) TENURE_CO_TRY(flash_.read(extent.offset, container_.span()));
      for (; lies_here(); ++copy) hold(copy->stay, blocks_of(container_, copy->page % pages_));
      if (trim_) TENURE_CO_TRY(flash_.discard(extent));
    }
    for (const ContainerPacker::Seal& seal : moves.sealed) {
      for (size_t page = 0; page < pages_; ++page) {
        copy_bytes(blocks_of(frames_, frame_of_.at(seal.stays[page])), blocks_of(container_, page));
        release_frame(seal.stays[page]);
      }
      TENURE_CO_TRY(flash_.write(container_extent(seal.container).offset, container_.span()));
    }
    co_return Status();
  }

 private:
  [[nodiscard]] Extent container_extent(uint32_t container) const {
    return {start_ + blocks_to_bytes(pages_) * container, blocks_to_bytes(pages_)};
  }
  void hold(uint32_t stay, std::span<const std::byte> block) {
    TENURE_CHECK(!free_frames_.empty());
    frame_of_[stay] = free_frames_.back();
    copy_bytes(block, blocks_of(frames_, free_frames_.back()));
    free_frames_.pop_back();
  }
  void release_frame(uint32_t stay) {
    free_frames_.push_back(frame_of_.at(stay));
    frame_of_.erase(stay);
  }

  Device& flash_;
  Offset start_;
  bool trim_;
  uint32_t pages_;
  AlignedBuffer frames_;
  AlignedBuffer container_;
  std::vector<uint32_t> free_frames_;
  std::unordered_map<uint32_t, uint32_t> frame_of_;  // By stay.
};

BlockSequence read_replayed_sequence(const Trace& trace, BlockNumbers& numbers) {
  Progress unseen;
  return read_block_sequence(trace, Mode::kWriteThrough, numbers, unseen);
}

class OracleTarget final : public ReplayTarget {
 public:
  OracleTarget(Loop& loop, const Trace& trace, const SimCase& sim_case, Device& flash, Offset start,
               Device& disk)
      : loop_(loop),
        disk_(disk),
        sequence_(read_replayed_sequence(trace, numbers_)),
        plan_(plan_oracle(trace, sequence_, sim_case)),
        packer_(sequence_, plan_.stays, plan_.geometry, plan_.options),
        store_(plan_, flash, start, sim_case.trim),
        blocks_((trace.summary().largest_request.count / kBlockSize + 2) * kBlockSize),
        turn_(loop) {}

  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return in_turn(serve_read(offset, data));
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return in_turn(serve_write(offset, data));
  }
  Task<Status> discard(Extent extent) override { return in_turn(serve_discard(extent)); }
  Task<Status> flush() override { return in_turn(disk_.flush()); }

  [[nodiscard]] std::optional<CacheCounts> counts() const override {
    return CacheCounts{.block_reads = block_reads_,
                       .block_read_hits = packer_.counts().hits,
                       .written = written_by_cause(packer_.counts()),
                       .erasures = packer_.counts().erasures};
  }

 private:
  /// After a failure the store no longer matches the plan, so every later request fails too.
  Task<Status> in_turn(Task<Status> request) {
    const Mutex::Guard guard = co_await turn_.lock();
    if (failure_.ok()) failure_ = co_await std::move(request);
    co_return failure_;
  }

  /// Passes the discards that came before the request, and checks that it is the one planned.
  Task<Status> catch_up(const TraceRequest& request, BlockOp op) {
    while (!packer_.done() && sequence_.ops[packer_.now()] == BlockOp::kDiscard) {
      TENURE_CO_TRY(store_.apply(packer_.step(), {}));
    }
    bool planned = request.blocks() <= sequence_.size() - packer_.now() &&
                   request.blocks() <= blocks_.size() / kBlockSize;
    for (Step index = 0; planned && index < request.blocks(); ++index) {
      const Step step = packer_.now() + index;
      planned = sequence_.ops[step] == op &&
                sequence_.blocks[step] == numbers_.number(request.first_block() + index);
    }
    if (planned) co_return Status();
    co_return Status(EINVAL, "oracle was sent a request that is not the next of its trace");
  }

  Task<Status> read_disk(const TraceRequest& request, size_t first, size_t count) {
    return disk_.read(Offset{(request.first_block() + first) * kBlockSize},
                      blocks_of(blocks_, first, count));
  }

  Task<Status> advance(const TraceRequest& request) {
    for (size_t index = 0; index < request.blocks(); ++index) {
      TENURE_CO_TRY(store_.apply(packer_.step(), blocks_of(blocks_, index)));
    }
    co_return Status();
  }

  Task<Status> serve_read(Offset offset, std::span<std::byte> data) {
    const TraceRequest request{.extent = {offset, Bytes{data.size()}}};
    TENURE_CO_TRY(catch_up(request, BlockOp::kRead));
    TaskGroup reads(loop_);
    for (Step index = 0; index < request.blocks();) {
      co_await reads.wait_for_at_most(kOracleReadsAtOnce - 1);
      const Step first = index++;
      if (const std::optional<uint32_t> stay = packer_.hit(first)) {
        reads.spawn(store_.read(*stay, packer_.page_of(*stay), blocks_of(blocks_, first)));
        continue;
      }
      while (index < request.blocks() && !packer_.hit(index)) ++index;
      reads.spawn(read_disk(request, first, index - first));
    }
    TENURE_CO_TRY(reads.join());
    copy_bytes(blocks_.span().subspan(offset.value % kBlockSize, data.size()), data);
    block_reads_ += request.blocks();
    co_return co_await advance(request);
  }

  Task<Status> serve_write(Offset offset, std::span<const std::byte> data) {
    const TraceRequest request{.extent = {offset, Bytes{data.size()}}};
    TENURE_CO_TRY(catch_up(request, BlockOp::kWrite));
    const size_t head = offset.value % kBlockSize;
    if (head != 0) TENURE_CO_TRY(read_disk(request, 0, 1));
    if (request.extent.end().value % kBlockSize != 0 && (head == 0 || request.blocks() > 1)) {
      TENURE_CO_TRY(read_disk(request, request.blocks() - 1, 1));
    }
    copy_bytes(data, blocks_.span().subspan(head));
    TENURE_CO_TRY(
        disk_.write(Offset{offset.value - head}, blocks_of(blocks_, 0, request.blocks())));
    co_return co_await advance(request);
  }

  /// The plan never serves a discarded block, so only the disk needs to hear of it.
  Task<Status> serve_discard(Extent extent) {
    const uint64_t first = (extent.offset.value + kBlockSize - 1) / kBlockSize;
    const uint64_t end = extent.end().value / kBlockSize;
    if (first >= end) co_return Status();
    const Extent whole{Offset{first * kBlockSize}, blocks_to_bytes(end - first)};
    co_return co_await disk_.discard(whole);
  }

  Loop& loop_;
  Device& disk_;
  BlockNumbers numbers_;
  BlockSequence sequence_;
  OraclePlan plan_;
  ContainerPacker packer_;
  OracleStore store_;
  AlignedBuffer blocks_;  // Those of the request being served.
  Mutex turn_;
  uint64_t block_reads_ = 0;
  Status failure_;
};

}  // namespace

Bytes oracle_flash_size(const SimCase& sim_case) {
  return blocks_to_bytes(drive_geometry(sim_case.cache_size, sim_case).physical_pages());
}

void check_oracle_replay(const SimCase& settings) {
  if (settings.mode != Mode::kWriteThrough || settings.dram > 0_B) {
    throw UsageError("oracle replays only in write-through, and without --dram");
  }
}

std::unique_ptr<ReplayTarget> make_oracle_target(Loop& loop, const Trace& trace, SimCase settings,
                                                 const Layout& layout, Device& flash,
                                                 Device& disk) {
  check_oracle_replay(settings);
  if (flash.info().zones) throw UsageError("oracle does not replay on a zoned device");
  settings.container_size = layout.container_size;
  if (settings.cache_size == 0_B) {
    const double containers = layout.data_containers / (1 + settings.over_provisioning);
    settings.cache_size =
        layout.container_size *
        std::min<uint64_t>(static_cast<uint64_t>(containers), layout.data_containers - 1);
  }
  if (const Bytes needed = oracle_flash_size(settings); needed > layout.data_size()) {
    throw UsageError(fmt::format(
        "oracle needs {} for a cache of {} and its over-provisioning, and {} has room for {}",
        format_bytes(needed), format_bytes(settings.cache_size), flash.info().name,
        format_bytes(layout.data_size())));
  }
  return std::make_unique<OracleTarget>(loop, trace, settings, flash,
                                        layout.container_offset(ContainerId{0}), disk);
}

}  // namespace tenure
