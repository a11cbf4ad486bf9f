#include "ftl/ssd/containers.h"

#include <algorithm>
#include <limits>
#include "base/log.h"

namespace tenure {
namespace {

uint32_t zones_for_data(const DeviceInfo& device) {
  if (!device.zones || device.zones->max_open == 0) return std::numeric_limits<uint32_t>::max();
  return device.zones->max_open - 1;  // The log has one.
}

/// A cache of fewer zones cannot spare one for the log.
constexpr size_t kZonesToKeepOne = 12;

}  // namespace

Containers::Containers(Context& context, Flash& flash, Journal& journal, const LogImage& image)
    : context_(context),
      flash_(flash),
      journal_(journal),
      table_(image.containers.size()),
      kept_for_log_(flash.zoned() && table_.size() >= kZonesToKeepOne ? 1 : 0),
      may_resume_(image.last.stopped && image.lost_pages == 0),
      open_zone_room_(zones_for_data(flash.device().info())),
      changed_(context.loop) {
  counts_[raw(ContainerState::kFree)] = static_cast<uint32_t>(table_.size());
  for (size_t i = 0; i < table_.size(); ++i) {
    const ContainerRecord& record = image.containers[i];
    table_[i].sequence = record.sequence;
    table_[i].erase_count = record.erase_count;
    next_sequence_ = std::max(next_sequence_, record.sequence + 1);
    total_erasures_ += record.erase_count;
    max_erase_count_ = std::max(max_erase_count_, record.erase_count);
  }
}

ContainerRecord Containers::record(ContainerId id) const {
  return {id, table_[raw(id)].erase_count, table_[raw(id)].sequence};
}

std::vector<ContainerId> Containers::sort_recovered() {
  is_sorted_ = true;
  std::vector<ContainerId> in_use;
  for (uint32_t i = 0; i < table_.size(); ++i) {
    if (table_[i].state == ContainerState::kRetired) continue;
    if (table_[i].state == ContainerState::kOpen) {
      in_use.push_back(ContainerId{i});
    } else if (table_[i].used == 0) {
      if (table_[i].written > 0) count_erasure(table_[i]);  // Recovery has emptied it.
      erased_free_.emplace(table_[i].erase_count, ContainerId{i});
    } else {
      set_state(ContainerId{i}, ContainerState::kSealed);
      in_use.push_back(ContainerId{i});
    }
  }
  std::ranges::stable_sort(in_use, {}, [this](ContainerId id) { return (*this)[id].sequence; });
  return in_use;
}

Task<Status> Containers::close_recovered_zones() {
  Device& device = flash_.device();
  for (uint32_t i = 0; i < table_.size(); ++i) {
    const Offset zone = context_.layout.container_offset(ContainerId{i});
    Result<Bytes> fill = co_await device.zone_fill(zone);
    Status status = fill.status();
    if (status.ok() && fill->count > 0 && *fill < context_.layout.container_size &&
        !try_resume(ContainerId{i}, *fill)) {
      status = co_await device.finish_zone(zone);
    }
    if (!status.ok() && status.code() != kWornZone) co_return status;
  }
  co_return Status();
}

// Streams take these before any other, so no more zones are ever open than there are streams.
bool Containers::try_resume(ContainerId id, Bytes fill) {
  Container& container = (*this)[id];
  const auto slots = static_cast<uint32_t>(fill.count / kBlockSize);
  if (!may_resume_ || fill.count % kBlockSize != 0 || container.written > slots ||
      left_open_.size() >= context_.shape.max_streams || open_zone_room_ == 0) {
    return false;
  }
  set_state(id, ContainerState::kOpen);
  container.written = container.logged = slots;
  --open_zone_room_;
  left_open_.push_back(id);
  return true;
}

Task<Status> Containers::reset_empty_zones() {
  Device& device = flash_.device();
  for (uint32_t i = 0; i < table_.size(); ++i) {
    if (table_[i].used > 0 || table_[i].state != ContainerState::kFree) continue;
    resetting_ = ContainerId{i};
    const Offset zone = context_.layout.container_offset(ContainerId{i});
    Result<Bytes> fill = co_await device.zone_fill(zone);
    Status status = fill.status();
    if (status.ok() && fill->count > 0) status = co_await device.reset_zone(zone);
    resetting_.reset();
    if (status.code() == kWornZone) {
      retire(ContainerId{i}, status);
    } else if (!status.ok()) {
      co_return status;
    }
  }
  co_return Status();
}

void Containers::retire(ContainerId id, const Status& cause) {
  if (context_.may_complain()) log_warning("{}, so the cache does without it", cause.message());
  set_state(id, ContainerState::kRetired);
  context_.collector_work.notify_one();
}

ContainerId Containers::open(Stream stream) {
  ContainerId id{};
  if (!left_open_.empty()) {
    id = left_open_.back();
    left_open_.pop_back();
    (*this)[id].stream = stream;
    return id;
  }
  if (erased_free_.size() <= kept_for_log_) {
    TENURE_CHECK(!unerased_free_.empty());
    id = unerased_free_.front();
    unerased_free_.erase(unerased_free_.begin());
  } else {
    id = erased_free_.top().second;
    erased_free_.pop();
  }
  set_state(id, ContainerState::kOpen);
  Container& container = (*this)[id];
  container.sequence = next_sequence_++;
  container.stream = stream;
  container.written = 0;
  container.logged = 0;
  container.forgone = 0;
  container.opened_in_page = journal_.open_page();
  journal_.append(record(id));
  return id;
}

bool Containers::request_free(bool for_copy_forward) {
  if (!left_open_.empty() || available() > (for_copy_forward ? 0 : kSpare)) return true;
  if (!for_copy_forward) {
    in_demand_ = true;
    context_.collector_work.notify_one();
  }
  return false;
}

void Containers::seal(ContainerId id) {
  set_state(id, ContainerState::kSealed);
  context_.policy->sealed(id, (*this)[id].stream);
  context_.collector_work.notify_one();
}

void Containers::set_state(ContainerId id, ContainerState state) {
  --counts_[raw(std::exchange((*this)[id].state, state))];
  ++counts_[raw(state)];
}

void Containers::count_erasure(Container& container) {
  max_erase_count_ = std::max(max_erase_count_, ++container.erase_count);
  ++total_erasures_;
  ++flash_.counters.erasures;
}

void Containers::release(ContainerId id) {
  Container& container = (*this)[id];
  TENURE_CHECK(container.used == 0);
  set_state(id, ContainerState::kFree);
  container.erased = false;
  count_erasure(container);
  unerased_free_.push_back(id);
  ++erasures_under_way_;
  last_release_ = container.emptied_at = journal_.append(record(id));
  context_.tasks.spawn(erase(id));
  context_.appender_work.notify_one();
}

Task<std::optional<ContainerId>> Containers::donate() {
  if (!is_sorted_) co_return donate_recovered();
  const auto needs_no_commit = [this](ContainerId id) {
    return journal_.is_durable((*this)[id].emptied_at);
  };
  while (erased_free_.empty() && !flash_.failed() &&
         std::ranges::any_of(unerased_free_, needs_no_commit))
    co_await changed_.wait();
  if (erased_free_.empty()) co_return std::nullopt;
  const ContainerId id = erased_free_.top().second;
  erased_free_.pop();
  set_state(id, ContainerState::kRetired);
  context_.collector_work.notify_one();
  co_return id;
}

// One that the log has as empty, or else one with only clean blocks. Reads of those then fail as in
// any worn zone, and reclaim retires it.
std::optional<ContainerId> Containers::donate_recovered() {
  std::optional<ContainerId> best;
  for (uint32_t i = 0; i < table_.size(); ++i) {
    const ContainerId id{i};
    if (table_[i].state != ContainerState::kFree || table_[i].dirty > 0 || id == resetting_ ||
        std::ranges::count(donated_, id) > 0)
      continue;
    if (!best || table_[i].written < (*this)[*best].written) best = id;
  }
  if (!best) return best;
  donated_.push_back(*best);
  if ((*this)[*best].used == 0) set_state(*best, ContainerState::kRetired);
  return best;
}

Task<> Containers::erase(ContainerId id) {
  Container& container = (*this)[id];
  Status status = co_await journal_.wait_until_durable(container.emptied_at);
  while (status.ok() && container.readers > 0) co_await changed_.wait();
  const Extent extent{context_.layout.container_offset(id), context_.layout.container_size};
  if (status.ok()) status = co_await flash_.erase(extent);
  // If a stream has taken a worn zone meanwhile, its first write finds that out.
  container.erased = status.ok() || status.code() == kWornZone;
  if (container.erased && std::erase(unerased_free_, id) > 0) {
    if (status.ok()) {
      erased_free_.emplace(container.erase_count, id);
    } else {
      retire(id, status);
    }
  }
  --erasures_under_way_;
  changed_.notify_all();
  context_.progress.notify_all();
}

void Containers::unpin(ContainerId id) {
  Container& container = (*this)[id];
  if (--container.readers == 0 && !container.erased) changed_.notify_all();
}

Task<> Containers::wait_to_write(Slot slot) {
  const Container& container = (*this)[context_.shape.container_of(slot)];
  const uint32_t position = raw(slot) % context_.shape.slots_per_container;
  while (!container.erased || container.written != position ||
         (position == 0 && open_zone_room_ == 0)) {
    if (flash_.failed()) co_return;
    co_await changed_.wait();
  }
  if (position == 0) --open_zone_room_;
}

void Containers::note_written(ContainerId id, uint32_t slots) {
  (*this)[id].written += slots;
  if (fills(id, (*this)[id].written)) ++open_zone_room_;
  changed_.notify_all();
}

}  // namespace tenure
