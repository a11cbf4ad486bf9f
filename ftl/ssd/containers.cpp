#include "ftl/ssd/containers.h"

#include <algorithm>
#include <limits>

#include "ftl/engine/engine.h"

namespace tenure {
namespace {

uint32_t zones_for_data(const DeviceInfo& device) {
  if (!device.zones || device.zones->max_open == 0) return std::numeric_limits<uint32_t>::max();
  return device.zones->max_open - 1;  // The log has one.
}

}  // namespace

Containers::Containers(Engine& engine, const LogImage& image)
    : engine_(engine),
      table_(image.containers.size()),
      open_zone_room_(zones_for_data(engine.flash.device().info())),
      changed_(engine.loop) {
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
  std::vector<ContainerId> sealed;
  for (uint32_t i = 0; i < table_.size(); ++i) {
    if (table_[i].used == 0) {
      if (table_[i].written > 0) count_erasure(table_[i]);  // Recovery has emptied it.
      erased_free_.emplace(table_[i].erase_count, ContainerId{i});
    } else {
      set_state(ContainerId{i}, ContainerState::kSealed);
      sealed.push_back(ContainerId{i});
    }
  }
  std::ranges::stable_sort(sealed, {}, [this](ContainerId id) { return (*this)[id].sequence; });
  return sealed;
}

Task<Status> Containers::close_recovered_zones() {
  Device& device = engine_.flash.device();
  for (uint32_t i = 0; i < table_.size(); ++i) {
    const Offset zone = engine_.layout.container_offset(ContainerId{i});
    Result<Bytes> fill = co_await device.zone_fill(zone);
    if (!fill.ok()) co_return fill.status();
    if (fill->count > 0 && table_[i].used == 0) {
      TENURE_CO_TRY(device.reset_zone(zone));
    } else if (fill->count > 0 && *fill < engine_.layout.container_size) {
      TENURE_CO_TRY(device.finish_zone(zone));
    }
  }
  co_return Status();
}

ContainerId Containers::open(Stream stream) {
  ContainerId id{};
  if (erased_free_.empty()) {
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
  container.opened_in_page = engine_.journal.open_page();
  engine_.journal.append(record(id));
  return id;
}

void Containers::set_state(ContainerId id, ContainerState state) {
  --counts_[raw(std::exchange((*this)[id].state, state))];
  ++counts_[raw(state)];
}

void Containers::count_erasure(Container& container) {
  max_erase_count_ = std::max(max_erase_count_, ++container.erase_count);
  ++total_erasures_;
  ++engine_.flash.counters.erasures;
}

void Containers::release(ContainerId id) {
  Container& container = (*this)[id];
  TENURE_CHECK(container.used == 0);
  set_state(id, ContainerState::kFree);
  container.erased = false;
  count_erasure(container);
  unerased_free_.push_back(id);
  ++erasures_under_way_;
  last_release_ = container.emptied_at = engine_.journal.append(record(id));
  engine_.tasks.spawn(erase(id));
  engine_.appender.wake();
}

Task<> Containers::erase(ContainerId id) {
  Container& container = (*this)[id];
  Status status = co_await engine_.journal.wait_until_durable(container.emptied_at);
  while (status.ok() && container.readers > 0) co_await changed_.wait();
  const Extent extent{engine_.layout.container_offset(id), engine_.layout.container_size};
  if (status.ok()) status = co_await engine_.flash.erase(extent);
  container.erased = status.ok();
  if (container.erased && std::erase(unerased_free_, id) > 0) {
    erased_free_.emplace(container.erase_count, id);
  }
  --erasures_under_way_;
  changed_.notify_all();
  engine_.progress.notify_all();
}

void Containers::unpin(ContainerId id) {
  Container& container = (*this)[id];
  if (--container.readers == 0 && !container.erased) changed_.notify_all();
}

Task<> Containers::wait_to_write(Slot slot) {
  const Container& container = (*this)[engine_.shape.container_of(slot)];
  const uint32_t position = raw(slot) % engine_.shape.slots_per_container;
  while (!container.erased || container.written != position ||
         (position == 0 && open_zone_room_ == 0)) {
    if (engine_.flash.failed()) co_return;
    co_await changed_.wait();
  }
  if (position == 0) --open_zone_room_;
}

void Containers::note_written(ContainerId id, uint32_t slots) {
  (*this)[id].written += slots;
  if ((*this)[id].written == engine_.shape.slots_per_container) ++open_zone_room_;
  changed_.notify_all();
}

}  // namespace tenure
