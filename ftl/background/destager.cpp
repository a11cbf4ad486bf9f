#include "ftl/background/destager.h"

#include <algorithm>
#include <bitset>
#include <vector>

namespace tenure {
namespace {

// Shorter than a writer's wait, so that writers to other volumes still get their room.
constexpr Duration kLongestWaitForADisk = Destager::kLongestWaitForRoom / 2;

Task<> write_out(VolumeDestager& destager, WriteOutReport& report) {
  report = co_await destager.destage_all();
}

}  // namespace

Destager::Destager(Context& context, Flash& flash, Journal& journal, Containers& containers,
                   VolumeTable& volumes, Catalog& catalog, FlashReader& reader)
    : context_(context),
      flash_(flash),
      journal_(journal),
      containers_(containers),
      volumes_(volumes),
      catalog_(catalog),
      reader_(reader) {}

void Destager::start(Volume& volume) {
  by_volume_[raw(volume.id())] = std::make_unique<VolumeDestager>(
      context_, flash_, journal_, containers_, volumes_, catalog_, reader_, volume);
  context_.workers.spawn(of(volume).run());
}

uint64_t Destager::limit() const {
  uint64_t sum = 0;
  for (const Volume* volume : volumes_.bound()) sum += of(*volume).limit();
  return std::min(sum, context_.dirty_share_of(context_.shape.slots()));
}

Duration Destager::dirty_age() const {
  Duration age{0};
  for (const Volume* volume : volumes_.bound()) age = std::max(age, of(*volume).dirty_age());
  return age;
}

void Destager::wake() {
  for (const Volume* volume : volumes_.bound()) {
    if (by_volume_[raw(volume->id())]) of(*volume).wake();
  }
}

Task<> Destager::destage(std::span<const BlockKey> keys) {
  std::bitset<kMaxVolumes> asked;
  for (const BlockKey key : keys) {
    of(volumes_.of(key)).ask_for(key);
    asked.set(raw(key.volume()));
  }
  for (size_t id = 0; id < kMaxVolumes; ++id) {
    while (asked[id]) {
      const std::optional<Instant> since = by_volume_[id]->asked_since();
      if (!since) break;
      if (volumes_.bound().size() == 1) {
        co_await context_.progress.wait();
        continue;
      }
      if (context_.loop.now() >= *since + kLongestWaitForADisk) break;
      co_await context_.progress.wait_until(*since + kLongestWaitForADisk);
    }
  }
}

Task<WriteOutReport> Destager::destage_all() {
  std::vector<WriteOutReport> reports(kMaxVolumes);
  TaskGroup passes(context_.loop);
  for (const Volume* volume : volumes_.bound()) {
    if (volume->is_absent()) continue;
    passes.spawn(write_out(of(*volume), reports[raw(volume->id())]));
  }
  co_await passes.wait_for_at_most(0);

  WriteOutReport all;
  for (const WriteOutReport& report : reports) {
    all.status.update(report.status);
    all.written += report.written;
    all.failed.insert(all.failed.end(), report.failed.begin(), report.failed.end());
  }
  all.failed.resize(std::min(all.failed.size(), WriteOutReport::kMaxFailed));
  co_return all;
}

void Destager::stop() {
  for (const std::unique_ptr<VolumeDestager>& each : by_volume_) {
    if (each) each->stop();
  }
}

}  // namespace tenure
