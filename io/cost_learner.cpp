#include "io/cost_learner.h"

#include <algorithm>

namespace tenure {
namespace {

/// How many ends a request that found the disk idle is compared with those under load. Later, the
/// disk may have changed.
constexpr uint64_t kIdleEvidenceLasts = 320;

}  // namespace

void CostLearner::advance_share(Instant now) {
  const uint64_t in_flight = begun_ - ended_;
  share_ =
      in_flight == 0 ? 0 : share_ + to_seconds(now - last_event_) / static_cast<double>(in_flight);
  last_event_ = now;
}

CostLearner::Ticket CostLearner::begin_other(Instant now) {
  advance_share(now);
  const uint64_t number = begun_++;
  return {.begun = now, .number = number, .share_at_begin = share_, .found_idle = number == ended_};
}

CostLearner::Ticket CostLearner::begin(Instant now, Direction direction, Extent extent) {
  Ticket ticket = begin_other(now);
  ticket.direction = direction;
  ticket.length = extent.length;
  if (direction == Direction::kRead) {
    if (const std::optional<Bytes> gap = reads_.follow(extent, CostFit::kMostReadAhead))
      ticket.approach = {Approach::Kind::kNear, *gap};
  }
  if (extent.offset == head_) ticket.approach = {Approach::Kind::kSequential};
  head_ = extent.end();
  return ticket;
}

void CostLearner::end(Instant now, const Ticket& ticket, bool succeeded) {
  constexpr size_t kFirstBatch = 16;
  advance_share(now);
  const uint64_t place = ended_++;
  ends_[place % ends_.size()] = now;
  if (succeeded && ticket.length > 0_B && now > ticket.begun)
    batch_.add({ticket, place, share_ - ticket.share_at_begin});
  if (batch_.size() == 0) return;
  // The batch looks back at `ends_`, so it must not grow old among flushes and failures.
  const bool old = place - batch_.all().front().place >= ends_.size() / 4;
  if (!old && batch_.size() < (is_learned() ? kBatch : kFirstBatch)) return;
  if (may_learn(now)) learn_from_batch();
  batch_.clear();
}

// What is saved up lets every batch count when a load begins, while the idle disk is remembered.
bool CostLearner::may_learn(Instant now) {
  constexpr Duration kRestPerBatch = std::chrono::milliseconds(10);
  constexpr int kBatchesSavedUp = 32;
  if (rested_at_ > now + kBatchesSavedUp * kRestPerBatch) return false;
  rested_at_ = std::max(rested_at_, now) + kRestPerBatch;
  return true;
}

double CostLearner::service_seconds(const Ended& request, uint32_t width) const {
  Instant start = request.ticket.begun;
  if (!request.ticket.found_idle && request.place > 0 &&
      (width == 1 || request.ticket.number >= width)) {
    // A disk that serves one at a time may take them in any order. A wider one takes them in turn.
    const uint64_t last = request.place - 1;
    const uint64_t oldest = last - std::min<uint64_t>(last, ends_.size() / 2);
    start = std::max(
        start, end_at(width == 1 ? last : std::clamp(request.ticket.number - width, oldest, last)));
  }
  return to_seconds(end_at(request.place) - start);
}

double CostLearner::slowness(const Ended& request, uint32_t width) const {
  const DiskCost& cost = fits_[raw(request.ticket.direction)].cost();
  return service_seconds(request, width) /
         (to_seconds(cost.latency) + cost.transfer_seconds(request.ticket.length));
}

CostLearner::Batch CostLearner::sort_by_load() {
  if (ended_ - last_idle_place_ > kIdleEvidenceLasts) found_idle_.clear();
  if (quickest_.size() > 0 &&
      ended_ - quickest_.all().front().place > kIdleEvidenceLasts + 2 * kBatch)
    quickest_.clear();
  Batch loaded;
  for (const Ended& request : batch_.all()) {
    if (!fits_[raw(request.ticket.direction)].surely_seeks(request.ticket.approach)) continue;
    if (!request.ticket.found_idle) {
      loaded.add(request);
      continue;
    }
    if (found_idle_.size() > 0 &&
        request.place - found_idle_.all().front().place > kIdleEvidenceLasts) {
      found_idle_.clear();
    }
    found_idle_.add(request);
    last_idle_place_ = request.place;
  }
  return loaded;
}

void CostLearner::learn_discipline(const Batch& loaded) {
  const auto bytes = [](const Ended& each) {
    return static_cast<double>(each.ticket.length.count);
  };
  const double usual_bytes = loaded.median(bytes);
  const auto update = [&](double& explained, auto seconds) {
    const double usual_seconds = loaded.median(seconds);
    const double agreement = loaded.mean([&](const Ended& each) {
      if (bytes(each) == usual_bytes) return 0.5;
      return (bytes(each) > usual_bytes) == (seconds(each) > usual_seconds) ? 1.0 : 0.0;
    });
    explained += (agreement - explained) / 3;
  };
  update(sizes_explain_turns_, [this](const Ended& each) { return service_seconds(each, 1); });
  update(sizes_explain_shares_, [](const Ended& each) { return each.shared_seconds; });
}

void CostLearner::learn_width(const Batch& loaded) {
  // No request is served more slowly than it is answered, which corrects a lone one that was late.
  const auto answer = [this](const Ended& each) { return slowness(each, UINT32_MAX); };
  if (quickest_.size() == 0 || loaded.median(answer) < quickest_.median(answer)) quickest_ = loaded;
  const double alone = std::min(found_idle_.median(answer), quickest_.median(answer));
  const auto mean_slowness = [&](uint32_t width) {
    return loaded.mean(
        [&](const Ended& each) { return std::min(slowness(each, width), 4 * alone); });
  };
  pace_at_width_ = loaded.mean([this](const Ended& each) { return service_seconds(each, 1); });
  slow_batches_ = 0;
  // Ends at an even pace mean one at a time, however slow a lone request happened to be.
  const double pace = mean_slowness(1);
  const double crowded =
      loaded.mean([&](const Ended& each) { return slowness(each, 1) <= pace / 4 ? 1 : 0; });
  crowded_ends_ = (crowded_ends_ + crowded) / 2;
  width_ = 1;
  if (crowded_ends_ < 0.1 || pace > 0.6 * alone) return;
  // A load too shallow to fill the disk gives the width that it has shown.
  const double enough = std::min(0.8 * alone, 0.95 * mean_slowness(UINT32_MAX));
  for (const uint32_t width : {2U, 3U, 4U, 6U, 8U, 12U, 16U, 24U, 32U, 48U, 64U, 128U, 256U}) {
    width_ = width;
    if (mean_slowness(width) >= enough) break;
  }
}

// A disk that slows down under load is most often being throttled, and its old width would then
// pass the queue off as latency.
void CostLearner::doubt_width(const Batch& loaded) {
  const double pace = loaded.mean([this](const Ended& each) { return service_seconds(each, 1); });
  slow_batches_ = pace > 3 * pace_at_width_ ? std::min(slow_batches_ + 1, 3) : 0;
  if (slow_batches_ == 3 || sizes_explain_turns_ > 0.8) width_ = 1;
}

void CostLearner::learn_from_batch() {
  if (const Batch loaded = sort_by_load(); loaded.size() >= 8) {
    learn_discipline(loaded);
    if (found_idle_.size() > 0) {
      learn_width(loaded);
    } else if (width_ > 1) {
      doubt_width(loaded);
    }
  }
  // Requests that each get a narrow path look the same as those that share a wide one. With no
  // latency to overlap, it is the link that limits them.
  const bool shares = (width_ == 1 || cost().charges_by_the_byte()) &&
                      sizes_explain_shares_ > std::max(0.65, sizes_explain_turns_ + 0.1);
  std::array<bool, 2> taught{};
  for (const Ended& request : batch_.all()) {
    const Ticket& ticket = request.ticket;
    fits_[raw(ticket.direction)].add(
        ticket.approach, ticket.length,
        shares ? request.shared_seconds : service_seconds(request, width_));
    taught[raw(ticket.direction)] = true;
  }
  for (size_t i = 0; i < fits_.size(); ++i) {
    if (taught[i]) fits_[i].refit();
  }
}

}  // namespace tenure
