#include "policies/online/tenure/reuse_model.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <utility>

namespace tenure {
namespace {

constexpr size_t kEvidenceRows = AccessClass::kCount + AccessClass::kFamilies;

/// Evidence fades over this many laps.
constexpr float kEvidenceMemory = 100;
/// The sample is thinned until a watch can last this many laps.
constexpr double kWatchLaps = 16;
/// Waiting is credited this often.
constexpr double kSweepLaps = 2;

size_t watch_sets(const CacheShape& shape) {
  return std::max<uint64_t>(std::min<uint64_t>(shape.slots(), 32768 / shape.shards), 2);
}

/// The belief before any evidence: the more visits, the likelier another.
Hazards prior_hazards(AccessClass type) {
  const float read = (type.unread() ? 0.005F : 0.03F) * static_cast<float>(1 + type.frequency());
  Hazards prior;
  for (uint32_t b = 0; b < kAgeBuckets; ++b) {
    prior.read[b] = read / (1 + 0.1F * bucket_start(b));
    prior.overwrite[b] = type.write() ? 0.06F : 0.02F;
  }
  return prior;
}

/// Moves a belief towards what was seen. The belief weighs as much as a few events.
void revise(AgeCurve& belief, const AgeCurve& events, const AgeCurve& waiting) {
  constexpr float kWeight = 3;
  for (uint32_t b = 0; b < kAgeBuckets; ++b) {
    belief[b] *= (events[b] + kWeight) / (waiting[b] * belief[b] + kWeight);
  }
}

/// Scales a whole belief by how it has fared at all ages, which speaks for ages not yet reached.
void rescale(AgeCurve& belief, const AgeCurve& events, const AgeCurve& waiting) {
  constexpr float kLevelWeight = 10;
  const float factor =
      std::accumulate(events.begin(), events.end(), kLevelWeight) /
      std::inner_product(belief.begin(), belief.end(), waiting.begin(), kLevelWeight);
  for (float& hazard : belief) hazard *= factor;
}

/// The mean reward of the events. The belief weighs as much as a few of them.
float mean_reward(float belief, float rewards, const AgeCurve& events) {
  constexpr float kWeight = 5;
  return (rewards + kWeight * belief) / std::accumulate(events.begin(), events.end(), kWeight);
}

/// Saved figures keep a float's upper half: two digits are plenty, and all classes then fit.
uint16_t shortened(float value) {
  return static_cast<uint16_t>(std::bit_cast<uint32_t>(value) >> 16U);
}
float lengthened(uint16_t value) { return std::bit_cast<float>(uint32_t{value} << 16U); }

constexpr uint16_t kSavedVersion = 2;
constexpr size_t kSavedWords = 1 + kEvidenceRows * (3 * kAgeBuckets + 2);
static_assert(kSavedWords * sizeof(uint16_t) + 64 <= Policy::kMaxSavedState);

}  // namespace

void ReuseModel::Evidence::fade(uint32_t now) {
  const float laps = static_cast<float>(ticks_since(faded_at, now)) / kTicksPerLap;
  if (laps < 0.5F) return;
  faded_at = now;
  const float kept = std::exp(-laps / kEvidenceMemory);
  for (AgeCurve* curve : {&reads, &overwrites, &waiting}) {
    // Left to dwindle, figures would become denormal, and arithmetic on them slow.
    for (float& value : *curve) value = value * kept < 1e-6F ? 0 : value * kept;
  }
  for (float& value : rewards) value = value * kept < 1e-6F ? 0 : value * kept;
}

void ReuseModel::Evidence::add(const Evidence& more) {
  for (uint32_t b = 0; b < kAgeBuckets; ++b) {
    reads[b] += more.reads[b];
    overwrites[b] += more.overwrites[b];
    waiting[b] += more.waiting[b];
  }
  for (size_t i = 0; i < rewards.size(); ++i) rewards[i] += more.rewards[i];
}

ReuseModel::ReuseModel(const CacheShape& shape)
    : sets_(watch_sets(shape)),
      watches_(sets_ + sets_ / 2),
      tallies_(AccessClass::kCount),
      rewards_(AccessClass::kCount),
      evidence_(kEvidenceRows) {
  const double sets_per_slot = static_cast<double>(sets_) / static_cast<double>(shape.slots());
  sample_below_ =
      static_cast<uint64_t>(0x1p32 * std::tuple_size_v<WatchSet> * sets_per_slot / kWatchLaps);
  sets_per_access_ = static_cast<float>(1.5 * sets_per_slot / kSweepLaps);
}

uint64_t ReuseModel::memory(const CacheShape& shape) {
  return watch_sets(shape) * 3 / 2 * sizeof(WatchSet) +
         AccessClass::kCount * (sizeof(Tallies) + 2 * sizeof(float)) +
         kEvidenceRows * sizeof(Evidence);
}

void ReuseModel::credit(Watch& watch, uint32_t position) {
  Tallies& tallies = tallies_[watch.type_plus_one - 1];
  Tally& end = tallies[position / kAgeSteps];
  Tally& start = tallies[watch.credited / kAgeSteps];
  ++end.ends;
  end.steps += static_cast<int32_t>(position % kAgeSteps);
  --start.ends;
  start.steps -= static_cast<int32_t>(watch.credited % kAgeSteps);
  watch.credited = position;
}

void ReuseModel::sweep(uint32_t now) {
  for (sweep_due_ += sets_per_access_; sweep_due_ >= 1; sweep_due_ -= 1) {
    for (Watch& watch : watches_[hand_]) {
      if (watch.type_plus_one == 0) continue;
      credit(watch, age_position(ticks_since(watch.stamp, now)));
      if (watch.credited == kAgeHorizon) watch = {};
    }
    if (++hand_ == watches_.size()) hand_ = 0;
  }
}

void ReuseModel::prefetch(BlockKey key) const {
  const uint64_t hash = mix64(~key.bits());
  if (hash >> 32U >= sample_below_) return;
  watches_.prefetch(set_of(hash, false));
  watches_.prefetch(set_of(hash, true));
}

size_t ReuseModel::set_of(uint64_t hash, bool unread) const {
  return unread ? sets_ + hash_to_index(hash, sets_ / 2) : hash_to_index(hash, sets_);
}

ReuseModel::Place ReuseModel::place_of(BlockKey key, bool unread, uint32_t now) {
  const uint64_t hash = mix64(~key.bits());
  if (hash >> 32U >= (unread ? sample_below_ / 2 : sample_below_)) return {};
  Place place = {.tag = static_cast<uint32_t>(hash >> 32U) % (1U << 20U)};

  // The block's own watch, or else the longest-standing one.
  uint32_t longest = 0;
  for (Watch& watch : watches_[set_of(hash, unread)]) {
    uint32_t claim = watch.type_plus_one == 0 ? kStampRange : ticks_since(watch.stamp, now);
    claim = watch.tag == place.tag ? kStampRange + 1 : claim;
    place.watch = claim >= longest ? &watch : place.watch;
    longest = std::max(claim, longest);
  }
  return place;
}

/// Another block's watch ends without an event.
void ReuseModel::end(Place place, std::optional<Event> event, uint32_t now) {
  Watch& watch = *place.watch;
  if (watch.type_plus_one == 0) return;
  // Even a wait within one tick took some time.
  const uint32_t position = std::max(age_position(ticks_since(watch.stamp, now)), 8U);
  credit(watch, position);
  if (event && watch.tag == place.tag) {
    const size_t kind = event->write ? 1 : 0;
    ++tallies_[watch.type_plus_one - 1][position / kAgeSteps].events[kind];
    rewards_[watch.type_plus_one - 1][kind] += event->reward;
  }
  watch = {};
}

void ReuseModel::observe(BlockKey key, AccessClass type, float reward, uint32_t now) {
  sweep(now);
  const Place place = place_of(key, false, now);
  if (place.watch == nullptr) return;
  end(place, Event{type.write(), reward}, now);
  *place.watch = {
      .tag = place.tag, .credited = 0, .type_plus_one = type.id + 1, .stamp = now % kStampRange};
}

void ReuseModel::begin_unread(BlockKey key, AccessClass type, uint32_t now) {
  const Place place = place_of(key, true, now);
  if (place.watch == nullptr) return;
  end(place, std::nullopt, now);
  *place.watch = {
      .tag = place.tag, .credited = 0, .type_plus_one = type.id + 1, .stamp = now % kStampRange};
}

void ReuseModel::end_unread(BlockKey key, Event event, uint32_t now) {
  const Place place = place_of(key, true, now);
  if (place.watch != nullptr && place.watch->tag == place.tag) end(place, event, now);
}

ReuseModel::Evidence ReuseModel::take_tallies(AccessClass type) {
  Tallies& tallies = tallies_[type.id];
  Evidence fresh;
  int32_t passed = tallies[kAgeBuckets].ends;
  for (uint32_t b = kAgeBuckets; b-- > 0;) {
    const float partly = static_cast<float>(tallies[b].steps) / kAgeSteps;
    fresh.waiting[b] = std::max(0.0F, static_cast<float>(passed) + partly);
    fresh.reads[b] = static_cast<float>(tallies[b].events[0]);
    fresh.overwrites[b] = static_cast<float>(tallies[b].events[1]);
    passed += tallies[b].ends;
  }
  tallies = {};
  fresh.rewards = std::exchange(rewards_[type.id], {});
  return fresh;
}

Hazards ReuseModel::refit(AccessClass type, float likely_reward, uint32_t now) {
  const Evidence fresh = take_tallies(type);
  Evidence& own = evidence_[type.id];
  Evidence& family = evidence_[AccessClass::kCount + type.family()];
  for (Evidence* evidence : {&own, &family}) {
    evidence->fade(now);
    evidence->add(fresh);
  }

  Hazards hazards = prior_hazards(type);
  if (type.unread()) rescale(hazards.read, family.reads, family.waiting);
  revise(hazards.read, family.reads, family.waiting);
  revise(hazards.overwrite, family.overwrites, family.waiting);
  if (type.scan()) {
    for (float& hazard : hazards.read) hazard *= 0.3F;
  }
  rescale(hazards.read, own.reads, own.waiting);
  revise(hazards.read, own.reads, own.waiting);
  revise(hazards.overwrite, own.overwrites, own.waiting);
  hazards.read_reward = mean_reward(likely_reward, own.rewards[0], own.reads);
  hazards.reads_seen = std::accumulate(own.reads.begin(), own.reads.end(), 0.0F);
  // Only an overwrite of dirty data spares the disk a write.
  if (type.write()) hazards.overwrite_reward = mean_reward(0, own.rewards[1], own.overwrites);
  return hazards;
}

std::vector<std::byte> ReuseModel::save() const {
  std::vector<uint16_t> words = {kSavedVersion};
  for (const Evidence& row : evidence_.span()) {
    for (const AgeCurve* curve : {&row.reads, &row.overwrites, &row.waiting}) {
      for (const float value : *curve) words.push_back(shortened(value));
    }
    for (const float value : row.rewards) words.push_back(shortened(value));
  }
  const auto bytes = std::as_bytes(std::span(words));
  return {bytes.begin(), bytes.end()};
}

bool ReuseModel::restore(std::span<const std::byte> state) {
  if (state.size() != kSavedWords * sizeof(uint16_t)) return false;
  std::vector<uint16_t> words(kSavedWords);
  std::memcpy(words.data(), state.data(), state.size());
  // Negative figures, infinities and NaNs all lie above this.
  if (words[0] != kSavedVersion || std::ranges::max(words) > shortened(1e12F)) return false;
  size_t next = 1;
  for (Evidence& row : evidence_.span()) {
    for (AgeCurve* curve : {&row.reads, &row.overwrites, &row.waiting}) {
      for (float& value : *curve) value = lengthened(words[next++]);
    }
    for (float& value : row.rewards) value = lengthened(words[next++]);
  }
  return true;
}

}  // namespace tenure
