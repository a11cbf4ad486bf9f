#include "io/cost_learner.h"

#include <algorithm>

namespace tenure {
namespace {

/// How many ends a request that found the disk idle is compared with those under load. Later, the
/// disk may have changed.
constexpr uint64_t kIdleEvidenceLasts = 320;

}  // namespace

CostLearner::Ticket CostLearner::begin_other(Instant now) {
  const uint64_t number = begun_++;
  return {.begun = now, .number = number, .found_idle = number == ended_};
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
  const uint64_t place = ended_++;
  ends_[place % ends_.size()] = now;
  if (succeeded && ticket.length > 0_B && now > ticket.begun) batch_.add({ticket, place});
  if (batch_.size() == 0) return;
  // The batch looks back at `ends_`, so it must not grow old among flushes and failures.
  const bool old = place - batch_.all().front().place >= ends_.size() / 4;
  if (old || batch_.size() >= (is_learned() ? kBatch : kFirstBatch)) learn_from_batch();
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

void CostLearner::learn_width() {
  if (ended_ - last_idle_place_ > kIdleEvidenceLasts) found_idle_.clear();
  RecentValues<Ended, kBatch> loaded;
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
  if (found_idle_.size() == 0 || loaded.size() < 8) return;

  const double alone = found_idle_.median([this](const Ended& each) { return slowness(each, 1); });
  const auto mean = [&](auto figure) {
    double sum = 0;
    for (const Ended& request : loaded.all()) sum += figure(request);
    return sum / static_cast<double>(loaded.size());
  };
  const auto mean_slowness = [&](uint32_t width) {
    return mean([&](const Ended& each) { return std::min(slowness(each, width), 4 * alone); });
  };
  // Ends at an even pace mean one at a time, however slow a lone request happened to be.
  const double pace = mean_slowness(1);
  const double crowded =
      mean([&](const Ended& each) { return slowness(each, 1) <= pace / 4 ? 1 : 0; });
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

void CostLearner::learn_from_batch() {
  learn_width();
  std::array<bool, 2> taught{};
  for (const Ended& request : batch_.all()) {
    const Ticket& ticket = request.ticket;
    fits_[raw(ticket.direction)].add(ticket.approach, ticket.length,
                                     service_seconds(request, width_));
    taught[raw(ticket.direction)] = true;
  }
  batch_.clear();
  for (size_t i = 0; i < fits_.size(); ++i) {
    if (taught[i]) fits_[i].refit();
  }
}

}  // namespace tenure
