#pragma once

#include <gtest/gtest.h>

#include <cerrno>
#include <map>
#include <memory>
#include <utility>

#include "base/log.h"
#include "ftl/format/log_reader.h"
#include "ftl/store/appender.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"

namespace tenure::testing {

/// The journal, the catalog and the appender on a freshly formatted SSD, with one volume. There is
/// no checkpointer, collector or housekeeper, so nothing happens that a test has not asked for.
class StoreRig : public ::testing::Test {
 protected:
  struct Copy {
    Slot slot{};
    bool dirty = false;

    bool operator==(const Copy&) const = default;
  };
  using Copies = std::map<uint64_t, Copy>;  ///< By block.

  StoreRig() {
    set_log_level(LogLevel::kOff);
    Volume& added = volumes.add({.name = "disk", .identity = "disk", .size = 8_MiB}, &disk);
    catalog.count_recovered();
    loop.run(journal.begin()).or_throw();
    context.tasks.spawn(journal.run());
    added.rebind("disk");
    commit().or_throw();
    catalog.introduce_to_policy();
    context.tasks.spawn(appender.run());
  }
  ~StoreRig() override { context.cancel_tasks(); }

  static BlockKey key(uint64_t block) { return {VolumeId{}, block}; }
  Status commit() { return loop.run(journal.commit(journal.end())); }
  void pass(Duration time) { loop.advance_to(loop.now() + time); }
  void fail(DeviceOp failing) {
    ssd.behaviour().fault = [failing](DeviceOp op, Extent) { return op == failing ? EIO : 0; };
  }

  /// The parts must not be used afterwards.
  void lose_power() {
    context.cancel_tasks();
    ssd.lose_power();
  }
  std::unique_ptr<LogImage> replay() {
    return loop.run(read_log(loop, ssd, loop.run(read_superblock(ssd)).or_throw())).or_throw();
  }
  /// The blocks that a start would find now.
  Copies recovered() {
    const std::unique_ptr<LogImage> found = replay();
    Copies copies;
    for (uint64_t block = 0; block < disk.info().size.count / kBlockSize; ++block) {
      if (const auto slot = found->index.find(key(block))) {
        copies[block] = {*slot, found->index[*slot].dirty};
      }
    }
    return copies;
  }

  SimLoop loop;
  Layout layout = Layout::for_data(8_MiB, 512_KiB).or_throw();
  SimDevice ssd{loop, {.name = "ssd", .size = layout.device_size()}};
  SimDevice disk{loop, {.name = "disk", .identity = "disk", .size = 8_MiB}};
  MemoryLedger ledger;
  std::unique_ptr<LogImage> image = format();
  Context context{loop, ssd.info(), CacheId{7}, layout, {.policy = online_policy("fifo")}, ledger};
  Flash flash{loop, ssd, true, [this] { on_flash_failure(); }};
  Journal journal{context, flash, *image};
  Containers containers{context, flash, journal, *image};
  VolumeTable volumes{context, flash, journal};
  Catalog catalog{context, journal, containers, volumes, std::move(image->index)};
  Appender appender{context, flash, journal, containers, catalog};

 private:
  std::unique_ptr<LogImage> format() {
    loop.run(format_cache(ssd, layout, CacheId{7})).or_throw();
    return replay();
  }
  void on_flash_failure() {
    journal.on_flash_failure();
    containers.on_flash_failure();
    context.appender_work.notify_one();
    context.progress.notify_all();
  }
};

}  // namespace tenure::testing
