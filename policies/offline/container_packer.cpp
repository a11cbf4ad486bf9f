#include "policies/offline/container_packer.h"

#include <algorithm>

#include "base/result.h"

namespace tenure {

ContainerPacker::ContainerPacker(const BlockSequence& sequence, std::span<const Stay> stays,
                                 FlashGeometry geometry, PackerOptions options)
    : sequence_(sequence),
      stays_(stays),
      geometry_(geometry),
      options_(options),
      flash_(geometry, static_cast<uint32_t>(stays.size())),
      releases_(release_order(stays, options.foresight)),
      states_(stays.size(), State::kAway),
      written_before_(stays.size()),
      latest_stay_(sequence.distinct_blocks, kNoStep) {
  TENURE_CHECK(options.buffer_containers > 0 && options.buffer_containers < geometry.units);
  for (uint32_t container = 0; container < geometry.units; ++container) {
    free_containers_.push_back(container);
  }
}

std::optional<uint32_t> ContainerPacker::hit(Step ahead) const {
  const uint32_t stay = latest_stay_[sequence_.blocks[now_ + ahead]];
  if (stay == kNoStep || now_ + ahead > stays_[stay].last_use) return std::nullopt;
  TENURE_CHECK(states_[stay] != State::kAway);
  return stay;
}

const ContainerPacker::Moves& ContainerPacker::step() {
  moves_.dropped.clear();
  moves_.stored.reset();
  moves_.copied.clear();
  moves_.erased.clear();
  moves_.sealed.clear();

  if (const std::optional<uint32_t> stay = hit()) {
    ++counts_.hits;
    if (states_[*stay] == State::kBuffered) ++counts_.buffer_hits;
  }
  release_due();
  if (next_stay_ < stays_.size() && stays_[next_stay_].start == now_) store(next_stay_++);
  ++now_;
  return moves_;
}

void ContainerPacker::release_due() {
  for (; next_release_ < releases_.size(); ++next_release_) {
    const uint32_t stay = releases_[next_release_];
    // A stay that is never hit can be due as it starts. It then goes in the following step.
    if (stay >= next_stay_ || options_.foresight.release(stays_[stay]) > now_) return;
    if (states_[stay] == State::kBuffered) {
      --buffered_;
      moves_.dropped.push_back(stay);
    }
    flash_.invalidate(stay);
    states_[stay] = State::kAway;
  }
}

void ContainerPacker::store(uint32_t stay) {
  latest_stay_[sequence_.blocks[now_]] = stay;
  states_[stay] = State::kBuffered;
  buffer_.push_back(stay);
  moves_.stored = stay;
  const size_t room = size_t{options_.buffer_containers} * geometry_.pages_per_unit;
  if (++buffered_ == room) write_buffer_out();
  if (buffer_.size() > 2 * room) forget_dropped();
}

void ContainerPacker::forget_dropped() {
  std::erase_if(buffer_, [this](uint32_t stay) { return states_[stay] != State::kBuffered; });
}

void ContainerPacker::write_buffer_out() {
  forget_dropped();
  // With the buffer full, flash has at least that much garbage. So no victim is full, and what
  // they leave in the buffer is less than what goes out.
  while (free_containers_.size() < options_.buffer_containers) reclaim();
  if (options_.sort_by_eviction) {
    std::ranges::stable_sort(buffer_, std::ranges::greater(), [this](uint32_t stay) {
      return options_.foresight.release(stays_[stay]);
    });
  }
  const size_t pages = geometry_.pages_per_unit;
  for (size_t index = 0; index < options_.buffer_containers; ++index) {
    seal(std::span(buffer_).subspan(index * pages, pages));
  }
  forget_dropped();
  buffered_ = buffer_.size();
}

void ContainerPacker::reclaim() {
  const uint32_t container = flash_.take_emptiest();
  const uint32_t first = container * geometry_.pages_per_unit;
  for (uint32_t page = first; page < first + geometry_.pages_per_unit; ++page) {
    const std::optional<uint32_t> stay = flash_.item_on(page);
    if (!stay) continue;
    flash_.invalidate(*stay);
    states_[*stay] = State::kBuffered;
    buffer_.push_back(*stay);
    moves_.copied.push_back({.stay = *stay, .page = page});
  }
  ++counts_.erasures;
  moves_.erased.push_back(container);
  free_containers_.push_back(container);
}

void ContainerPacker::seal(std::span<const uint32_t> stays) {
  const uint32_t container = free_containers_.front();
  free_containers_.pop_front();
  uint32_t page = container * geometry_.pages_per_unit;
  for (const uint32_t stay : stays) {
    flash_.program(page++, stay);
    states_[stay] = State::kOnFlash;
    if (written_before_[stay]) {
      ++counts_.copies;
    } else if (sequence_.ops[stays_[stay].start] == BlockOp::kRead) {
      ++counts_.fills;
    } else {
      ++counts_.client_writes;
    }
    written_before_[stay] = true;
  }
  flash_.seal(container);
  moves_.sealed.push_back({.container = container, .stays = {stays.begin(), stays.end()}});
}

}  // namespace tenure
