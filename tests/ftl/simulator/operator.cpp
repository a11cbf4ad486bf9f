#include "tests/ftl/simulator/operator.h"
#include "ftl/format/superblock.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <memory>
#include <utility>
#include <vector>

#include "base/log.h"
#include "tests/ftl/simulator/shift.h"

namespace tenure::testing {
namespace {

class Operator {
 public:
  Operator(const OperatorScenario& scenario, OperatorCoverage& coverage)
      : deeds_(scenario.deeds), site_(scenario), coverage_(coverage) {}

  /// Throws Failure.
  void run() {
    struct Deed {
      const char* name;
      void (Operator::*act)();
    };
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
    must_start(serving());
    for (uint32_t done = 0; done < deeds_; ++done) {
      const Deed& deed = kDeeds[site_.random.below(kDeeds.size())];
      log_info("the operator {}", deed.name);
      try {
        (this->*deed.act)();
      } catch (const Failure& failure) {
        throw Failure(fmt::format("deed {}, the operator {}: {}", done, deed.name, failure.what()));
      }
    }
  }

 private:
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
      uint64_t turns_left = site_.random.chance(0.7) ? site_.random.below(400) : kHungAfter;
      auto shift = std::make_unique<Shift>(site_, orders);
      for (uint64_t turns = 0; !shift->ended && shift->problem.empty(); ++turns) {
        if (turns == kHungAfter) throw Failure("the cache makes no progress");
        if ((shift->started || may_crash_early) && turns_left-- == 0) break;
        site_.loop.turn();
      }
      if (!shift->problem.empty()) throw Failure(shift->problem);
      const Status refusal = shift->refusal;
      const bool done = shift->ended || (shift->started && orders.job == Shift::Job::kServe);
      coverage_.crashes += shift->ended ? 0 : 1;
      coverage_.refusals += refusal.ok() ? 0 : 1;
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

  // docs/guarantees.md says which uses under dirty data cannot be seen. Those are left out.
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

  uint32_t deeds_;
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
