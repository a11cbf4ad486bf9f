#include "ftl/shards/slices.h"

#include <fmt/core.h>

#include <cerrno>

namespace tenure {
namespace {

class AbsentDevice final : public Device {
 public:
  AbsentDevice(DeviceInfo info, Status cause) : info_(std::move(info)), cause_(std::move(cause)) {}

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset /*offset*/, std::span<std::byte> /*data*/) override { return flush(); }
  Task<Status> write(Offset /*offset*/, std::span<const std::byte> /*data*/) override {
    return flush();
  }
  Task<Status> flush() override { co_return cause_; }
  Task<Status> discard(Extent /*extent*/) override { return flush(); }
  Task<Status> write_zeroes(Extent /*extent*/, bool /*may_unmap*/) override { return flush(); }

 private:
  DeviceInfo info_;
  Status cause_;
};

}  // namespace

Slices::Slices(const std::vector<Loop*>& loops, CacheMembers members)
    : loops_(loops), members_(std::move(members)), slices_(members_.plan.shards()) {
  const CachePlan& plan = members_.plan;
  if (plan.shards() == 1 && !plan.table.mirrored && members_.has(0)) {
    slices_[0].device = members_.ssds[0].device;
    return;
  }
  for (const Ssd& ssd : members_.ssds)
    shared_.push_back(ssd.device != nullptr ? std::make_unique<SharedDevice>(*loops[0], *ssd.device)
                                            : nullptr);
  for (size_t shard = 0; shard < plan.shards(); ++shard) {
    const size_t member = plan.member_of(shard);
    for (size_t copy = 0; copy < plan.copies(); ++copy) {
      SharedDevice* const shared = shared_[member * plan.copies() + copy].get();
      if (shared == nullptr) continue;
      const size_t open_zones =
          shared->device().info().zones.value_or(ZoneGeometry()).max_open / plan.shards_on(member);
      slices_[shard].copies[copy] = std::make_unique<SharedDevice::Port>(
          *shared, plan.slice_of(shard), static_cast<uint32_t>(open_zones));
    }
    slices_[shard].device = slices_[shard].copies[0].get();
    if (!members_.has(member))
      make_absent(shard, members_.ssd(member, 0).name, members_.ssd(member, 0).trouble);
  }
}

void Slices::give_up(size_t shard, const Status& cause) {
  make_absent(shard, std::string(of(shard).info().name), cause);
}

void Slices::make_absent(size_t shard, const std::string& ssd, const Status& cause) {
  Slice& slice = slices_[shard];
  slice.absence = cause;
  slice.mirror.reset();
  slice.copies[0] = std::make_unique<AbsentDevice>(
      DeviceInfo{.name = ssd, .size = members_.plan.slice_of(shard).length}, cause);
  slice.device = slice.copies[0].get();
}

Task<> Slices::assemble() {
  for (size_t shard = 0; shard < slices_.size() && members_.plan.table.mirrored; ++shard) {
    if (absence(shard).ok()) co_await assemble_mirror(shard);
  }
}

Task<> Slices::assemble_mirror(size_t shard) {
  Slice& slice = slices_[shard];
  const size_t member = members_.plan.member_of(shard);
  std::array<Mirror::Copy, 2> copies;
  for (uint8_t leg = 0; leg < 2; ++leg) {
    copies[leg] = {.device = slice.copies[leg].get(),
                   .label = {members_.id, leg},
                   .failure = members_.ssd(member, leg).trouble};
    if (!slice.copies[leg]) continue;
    const std::optional<MirrorLabel> label =
        co_await read_mirror_label(*slice.copies[leg], members_.id);
    if (label) copies[leg].label.generation = label->generation;
  }
  if (copies[0].label.generation == 0 && copies[1].label.generation == 0) {
    const Ssd& ssd = members_.ssd(member, slice.copies[0] ? 0 : 1);
    co_return make_absent(
        shard, ssd.name,
        Status(EBADMSG, ssd.name + " is a copy of the mirror that was never completed"));
  }
  slice.mirror = std::make_unique<Mirror>(*loops_[shard % loops_.size()], copies[0], copies[1]);
  slice.device = slice.mirror.get();
}

Task<Result<Superblock>> Slices::superblock_of(size_t shard) const {
  std::vector<Device*> sources = {&of(shard)};
  if (const Mirror* mirror = mirror_of(shard)) {
    sources.clear();
    for (const Mirror::Copy& copy : mirror->legs()) {
      if (copy.state == Mirror::State::kInStep) sources.push_back(copy.device);
    }
  }
  Result<Superblock> found = co_await read_superblock(*sources.front());
  if (sources.size() > 1) {
    Result<Superblock> other = co_await read_superblock(*sources.back());
    const bool both = found.ok() && other.ok();
    const uint32_t damaged = both ? std::max(found->damaged_copies, other->damaged_copies) : 2;
    if (!found.ok()) found = other;
    if (found.ok()) found->damaged_copies = damaged;
  }
  if (!found.ok() || (found->id == members_.id && found->shard == shard &&
                      found->layout == members_.plan.layout_of(shard)))
    co_return found;
  co_return Status(EBADMSG, fmt::format("{} does not hold shard {} of cache {} where it should, as "
                                        "after a format that was interrupted",
                                        of(shard).info().name, shard, to_string(members_.id)));
}

std::optional<uint64_t> Slices::shared_flushes() const {
  if (shared_.empty()) return std::nullopt;
  uint64_t sum = 0;
  for (const auto& shared : shared_) sum += shared ? shared->flushes() : 0;
  return sum;
}

}  // namespace tenure
