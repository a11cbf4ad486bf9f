#include "tests/ftl/simulator/operator.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "base/log.h"
#include "ftl/format/superblock.h"
#include "tests/ftl/simulator/shift.h"

namespace tenure::testing {
namespace {

class Operator {
 public:
  Operator(const OperatorScenario& scenario, OperatorCoverage& coverage)
      : deeds_(scenario.deeds),
        live_deeds_(scenario.live_deeds),
        site_(scenario),
        coverage_(coverage) {}

  /// Throws Failure.
  void run() {
    static constexpr std::array<Deed, 9> kDeeds = {{
        {"fills the state directory", &Operator::fill_state_directory},
        {"restores a copy of the cache", &Operator::restore_copy},
        {"restores a copy of the cache", &Operator::restore_copy},
        {"swaps the disks", &Operator::swap_disks},
        {"replaces a disk", &Operator::replace_disk},
        {"uses a bare disk", &Operator::use_bare_disk},
        {"flushes one volume", &Operator::flush_one_volume},
        {"detaches a volume", &Operator::detach_volume},
        {"loses the state directory", &Operator::lose_state_directory},
    }};
    static constexpr std::array<Deed, 10> kLiveDeeds = {{
        {"attaches a disk", &Operator::attach_disk},
        {"starts without a disk", &Operator::start_without_disk},
        {"starts without any disk", &Operator::start_without_any_disk},
        {"replaces an SSD while something else is failing", &Operator::replace_in_vain},
        {"grows the disks", &Operator::grow_disks},
        {"replaces an SSD", &Operator::replace_ssd},
        {"replaces an SSD", &Operator::replace_ssd},
        {"sets the volumes' options", &Operator::set_options},
        {"starts without the SSDs", &Operator::start_without_ssds},
        {"flushes one volume", &Operator::flush_one_volume},
    }};
    must_start(serving());
    perform(kDeeds, deeds_);
    if (site_.random.chance(0.6)) move_to_two_ssds();
    perform(kLiveDeeds, live_deeds_);
  }

 private:
  struct Deed {
    const char* name;
    void (Operator::*act)();
  };

  void perform(std::span<const Deed> deeds, uint32_t count) {
    for (uint32_t done = 0; done < count; ++done) {
      const Deed& deed = deeds[site_.random.below(deeds.size())];
      log_info("the operator {}", deed.name);
      try {
        (this->*deed.act)();
      } catch (const Failure& failure) {
        throw Failure(fmt::format("deed {}, the operator {}: {}", done, deed.name, failure.what()));
      }
    }
  }

  Shift::Orders serving() { return {site_.backings(), site_.draw_options()}; }

  Shift::Orders offline(Shift::Job job, std::vector<Backing> disks) {
    Shift::Orders orders{std::move(disks), site_.draw_options(), job};
    orders.options.mode = Mode::kWriteThrough;
    orders.options.offline = true;
    return orders;
  }

  Site::Volume& any_volume() { return site_.volumes[site_.random.below(site_.volumes.size())]; }

  /// Tries until the start is refused or gets through; for an offline job, until that is done.
  Status attempt(const Shift::Orders& orders) {
    constexpr uint64_t kHungAfter = 500'000;
    while (true) {
      const bool may_crash_early = site_.random.chance(0.2);
      const bool changes = orders.job >= Shift::Job::kAttach;
      const uint64_t changes_before = site_.changes;
      uint64_t turns_left =
          site_.random.chance(0.7) ? site_.random.below(changes ? 2500 : 400) : kHungAfter;
      auto shift = std::make_unique<Shift>(site_, orders);
      for (uint64_t turns = 0; !shift->ended && shift->problem.empty(); ++turns) {
        if (turns == kHungAfter) throw Failure("the cache makes no progress");
        if ((shift->started || may_crash_early) && turns_left-- == 0) break;
        site_.loop.turn();
      }
      if (!shift->problem.empty()) throw Failure(shift->problem);
      const Status refusal = shift->refusal;
      const bool done =
          shift->ended || (shift->started && (changes || orders.job == Shift::Job::kServe));
      if (changes && shift->started)
        ++(site_.changes > changes_before ? coverage_.live_changes : coverage_.interrupted_changes);
      coverage_.crashes += shift->ended ? 0 : 1;
      coverage_.refusals += refusal.ok() ? 0 : 1;
      log_info("a process {} {}", shift->started ? "started" : "did not start", refusal.message());
      shift.reset();
      site_.end_process();
      if (done) return refusal;
    }
  }

  void must_start(const Shift::Orders& orders) {
    const Status refusal = attempt(orders);
    if (!refusal.ok()) throw Failure("refused without cause: " + refusal.message());
  }

  void must_refuse(const Shift::Orders& orders) {
    if (attempt(orders).ok()) throw Failure("the start was not refused");
  }

  /// What `tenure detach --force --backing` does.
  void give_up(Site::Volume& volume) {
    const std::string& identity = volume.disk->info().identity;
    LedgerEntry entry =
        site_.loop.run(site_.ledger.load(identity)).or_throw().value_or(LedgerEntry());
    entry.cache = site_.loop.run(read_superblock(site_.flash)).or_throw().id;
    site_.loop.run(site_.ledger.store(identity, entry.parted())).or_throw();
    Site::accept_disk(volume);
    ++coverage_.detaches;
  }

  void fill_state_directory() {
    site_.ledger.is_full = true;
    must_start(serving());
    site_.ledger.is_full = false;
  }

  // A copy that is taken must give the newest data. The state that it replaced becomes a copy.
  void restore_copy() {
    if (site_.copies.empty()) return must_start(serving());
    const std::vector<std::byte> copy = site_.copies[site_.random.below(site_.copies.size())].bytes;
    site_.copy_cache();
    const std::vector<std::byte> newest = site_.copies.back().bytes;
    std::ranges::copy(copy, site_.flash.contents().begin());
    // That takes longer than the second in which a power cut can lose a note.
    site_.loop.advance_to(site_.loop.now() + std::chrono::seconds(2));
    const Status refusal = attempt(serving());
    ++(refusal.ok() ? coverage_.copies_accepted : coverage_.copies_refused);
    if (refusal.ok()) return;
    std::ranges::copy(newest, site_.flash.contents().begin());
    must_start(serving());
  }

  // The configuration stays, so each name now leads to the other disk.
  void swap_disks() {
    ++coverage_.swaps;
    HostDisk& first = *site_.volumes[0].disk;
    HostDisk& second = *site_.volumes[1].disk;
    const bool addresses_move = site_.disk_kind == HostDisk::Kind::kNetwork;
    if (addresses_move) std::swap(first.shown, second.shown);
    Shift::Orders swapped = serving();
    std::swap(swapped.disks[0].device, swapped.disks[1].device);
    must_refuse(swapped);
    if (addresses_move) std::swap(first.shown, second.shown);
    must_start(serving());
  }

  void replace_disk() {
    ++coverage_.replacements;
    Site::Volume& volume = any_volume();
    // This start leaves no record that says that the disk went on without the cache.
    must_start(offline(site_.random.chance(0.5) ? Shift::Job::kFlush : Shift::Job::kServe,
                       site_.backings()));
    if (site_.flash_has_failed) return;
    HostDisk& original = *std::exchange(volume.disk, &site_.add_disk());
    Shift::Orders orders = serving();
    orders.options.replace = {volume.name};
    orders.options.force = site_.random.chance(0.5);
    must_refuse(orders);

    std::ranges::copy(original.medium.contents(), volume.disk->medium.contents().begin());
    must_refuse(serving());
    orders.options.force = false;
    must_start(orders);
  }

  // docs/reference/guarantees.md says which uses under dirty data cannot be seen. Those are left
  // out.
  void use_bare_disk() {
    Site::Volume& volume = any_volume();
    const bool dirty = site_.has_dirty_data(volume);
    if (dirty && (!site_.has_filesystems || volume.is_being_mounted || site_.flash_has_failed))
      return;
    ++coverage_.bare_uses;
    site_.discard_recent_copies();
    if (site_.has_filesystems) volume.disk->write_bare(HostDisk::kSuperblock, site_.next_version++);
    volume.disk->write_bare(site_.random.below(14), site_.next_version++);
    if (dirty) {
      must_refuse(serving());
      give_up(volume);
    }
    Site::accept_disk(volume);
    must_start(serving());
  }

  void flush_one_volume() {
    const Site::Volume& volume = any_volume();
    must_start(offline(Shift::Job::kFlush, {{volume.name, volume.disk}}));
    must_start(serving());
  }

  void detach_volume() {
    Site::Volume& volume = any_volume();
    if (site_.random.chance(0.5)) {
      give_up(volume);
    } else {
      std::vector<Backing> disks = site_.backings();
      if (disks[0].name != volume.name) std::swap(disks[0], disks[1]);
      must_start(offline(Shift::Job::kDetach, disks));
      DiskModel& model = volume.model;
      const std::string problem =
          model.check_read(Offset{}, volume.disk->medium.contents(), model.tick());
      if (!problem.empty()) throw Failure("on the detached disk: " + problem);
      ++coverage_.detaches;
    }
    volume.disk->write_bare(site_.random.below(14), site_.next_version++);
    Site::accept_disk(volume);
    must_start(serving());
  }

  // Without a record, only the operator knows whether the dirty data is the newest.
  void lose_state_directory() {
    ++coverage_.lost_directories;
    site_.ledger.clear();
    site_.copies.clear();
    if (attempt(serving()).ok()) return;
    if (site_.flash_has_failed) {
      for (Site::Volume& volume : site_.volumes) give_up(volume);
      return must_start(serving());
    }
    Shift::Orders orders = offline(Shift::Job::kFlush, site_.backings());
    orders.options.force = true;
    must_start(orders);
  }

  void change(Shift::Job job) {
    Shift::Orders orders = serving();
    orders.job = job;
    must_start(orders);
  }

  void move_to_two_ssds() {
    must_start(offline(Shift::Job::kFlush, site_.backings()));
    site_.ssds = {&site_.add_ssd(), &site_.add_ssd()};
    const FormatRequest request{
        .container_size = 32_KiB, .shards = 2, .mirror = site_.random.chance(0.5)};
    const CachePlan plan =
        CachePlan::fit({site_.ssds[0]->info(), site_.ssds[1]->info()}, request).or_throw();
    site_.loop.run(format_cache(site_.loop, site_.ssds, plan, CacheId{site_.random() | 1U}))
        .or_throw();
    site_.frail_ssd = site_.ssds[0];
    must_start(serving());
  }

  void attach_disk() {
    change(Shift::Job::kAttach);
    must_start(serving());
  }

  void start_without_disk() {
    Shift::Orders orders = serving();
    orders.options.awaited[orders.disks.back().name] = Status();
    orders.disks.pop_back();
    orders.job = Shift::Job::kAttach;
    must_start(orders);
    must_start(serving());
  }

  void start_without_any_disk() {
    Shift::Orders orders = serving();
    for (const Backing& disk : std::exchange(orders.disks, {}))
      orders.options.awaited[disk.name] = Status();
    orders.job = Shift::Job::kFlush;
    must_start(orders);
    must_start(serving());
  }

  void replace_in_vain() {
    change(Shift::Job::kReplaceInVain);
    must_start(serving());
  }

  // Only a disk that is detached may shrink.
  void grow_disks() {
    must_start(offline(Shift::Job::kDetach, site_.backings()));
    site_.volumes[0].disk->shown.size = Site::kDiskSize / 2 + Bytes{kSectorSize};
    change(Shift::Job::kGrow);
    site_.volumes[0].disk->shown.size = Site::kDiskSize;
    must_start(serving());
  }

  // The SSD that was replaced must give the newest data too, or be refused.
  void replace_ssd() {
    std::vector<Device*> old = site_.ssds;
    change(Shift::Job::kReplace);
    if (site_.random.chance(0.5)) must_start(serving());
    if (old != site_.ssds && site_.random.chance(0.3)) {
      std::swap(old, site_.ssds);
      if (!attempt(serving()).ok()) site_.ssds = old;
    }
    must_start(serving());
  }

  void set_options() {
    change(Shift::Job::kSetOptions);
    must_start(serving());
  }

  void start_without_ssds() {
    const bool flushes = site_.random.chance(0.5);
    if (flushes) must_start(offline(Shift::Job::kFlush, site_.backings()));
    Shift::Orders orders = serving();
    orders.without_ssds = true;
    if (site_.random.chance(0.3)) {
      orders.options.awaited[orders.disks.back().name] = Status();
      orders.disks.pop_back();
      orders.job = Shift::Job::kAttach;
    }
    const Status refusal = attempt(orders);
    if (flushes) refusal.or_throw();
    coverage_.starts_without_ssds += refusal.ok() ? 1 : 0;
    must_start(serving());
  }

  uint32_t deeds_;
  uint32_t live_deeds_;
  Site site_;
  OperatorCoverage& coverage_;
};

}  // namespace

std::string simulate_operator(const OperatorScenario& scenario, OperatorCoverage& coverage) {
  try {
    Operator(scenario, coverage).run();
    return {};
  } catch (const Failure& failure) {
    return failure.what();
  }
}

}  // namespace tenure::testing
