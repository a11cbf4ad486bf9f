// Caches that releases have written must open for ever. Never change an image in released/. For a
// new format version, run this with TENURE_WRITE_IMAGES=1 once, and commit the new files.

#include <zlib.h>

#include <cstdlib>
#include <filesystem>

#include "ftl/format/superblock.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

constexpr RigShape kReleasedShape{.data = 512_KiB, .container = 32_KiB, .disk = 2_MiB, .disks = 2};

std::string image_path(uint32_t version, bool crashed) {
  return std::string(TENURE_SOURCE_DIR) + "/tests/ftl/released/v" + std::to_string(version) +
         (crashed ? "-crashed.gz" : "-stopped.gz");
}

/// An image is the cache device and then its two disks.
void transfer_image(Rig& rig, const std::string& path, bool save) {
  const std::unique_ptr<gzFile_s, int (*)(gzFile)> file(gzopen(path.c_str(), save ? "wb9" : "rb"),
                                                        gzclose);
  ASSERT_NE(file, nullptr) << path;
  for (SimDevice* device : {&rig.flash, &rig.disk(0), &rig.disk(1)}) {
    const std::span<std::byte> bytes = device->contents();
    const auto size = static_cast<unsigned>(bytes.size());
    ASSERT_EQ(
        save ? gzwrite(file.get(), bytes.data(), size) : gzread(file.get(), bytes.data(), size),
        size);
  }
  for (const char* disk : {"id-disk0", "id-disk1"}) {  // As version 1 records them.
    ASSERT_OK(rig.loop.run(rig.ledger.store(disk, {.cache = CacheId{42}, .may_be_dirty = true})));
  }
}

void write_image(const std::string& path, bool crashed) {
  Rig rig(Mode::kWriteBack, kReleasedShape);
  ASSERT_OK(rig.open());
  for (uint64_t i = 0; i < 200; ++i) {  // Enough commits for the log to wrap.
    ASSERT_OK(rig.write(i % 20, 1, 1));
    ASSERT_OK(rig.flush());
  }
  ASSERT_OK(rig.loop.run(rig.cache->destage_all()).status);
  ASSERT_OK(rig.write(0, 10, 2));
  ASSERT_OK(rig.write(300, 5, 3, 1));
  ASSERT_OK(rig.loop.run(rig.cache->write_zeroes(rig.id(), blocks_at(8, 2), true)));
  ASSERT_OK(rig.flush(0));
  ASSERT_OK(rig.flush(1));
  crashed ? rig.crash() : rig.stop().or_throw();
  transfer_image(rig, path, true);
}

class ReleasedFormatTest : public ::testing::TestWithParam<std::tuple<uint32_t, bool>> {};

TEST_P(ReleasedFormatTest, OpensWithAllItsData) {
  const auto [version, crashed] = GetParam();
  const std::string path = image_path(version, crashed);
  if (std::getenv("TENURE_WRITE_IMAGES") != nullptr && !std::filesystem::exists(path)) {
    write_image(path, crashed);
  }
  Rig rig(Mode::kWriteBack, kReleasedShape);
  ASSERT_NO_FATAL_FAILURE(transfer_image(rig, path, false));
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.stats().dirty, blocks_to_bytes(13));
  EXPECT_EQ(rig.hits(10, 10), crashed && version == 1 ? 0 : 10);
  EXPECT_EQ(rig.read(0, 8), all(8, 2));
  EXPECT_EQ(rig.read(8, 2), all(2, 0));
  EXPECT_EQ(rig.read(10, 10), all(10, 1));
  EXPECT_EQ(rig.read(300, 5, 1), all(5, 3));
  EXPECT_EQ(rig.on_disk(300, 5, 1), all(5, 0));
}

TEST(MigrationTest, APowerCutAtAnyStepLosesNothing) {
  for (const bool crashed : {false, true}) {
    bool finished = false;
    int turns = 0;
    for (; !finished; ++turns) {
      SCOPED_TRACE(turns);
      Rig rig(Mode::kWriteBack, kReleasedShape);
      ASSERT_NO_FATAL_FAILURE(transfer_image(rig, image_path(1, crashed), false));
      rig.flash.behaviour().max_latency = std::chrono::milliseconds(1);
      {
        auto opening = Cache::open(rig.loop, rig.flash, rig.backings, rig.options, rig.ledger);
        finished = opening.await_ready();
        for (int turn = 0; turn < turns && !finished; ++turn) {
          rig.loop.turn();
          finished = opening.done();
        }
      }
      rig.flash.behaviour().max_latency = {};
      ASSERT_OK(rig.crash_and_open());
      ASSERT_EQ(rig.stats().dirty, blocks_to_bytes(13));
      ASSERT_EQ(rig.read(0, 8), all(8, 2));
      ASSERT_EQ(rig.read(10, 10), all(10, 1));
      ASSERT_EQ(rig.read(300, 5, 1), all(5, 3));
      Superblock superblock = rig.loop.run(read_superblock(rig.flash)).or_throw();
      ASSERT_EQ(std::pair(superblock.version, superblock.damaged_copies), std::pair(2U, 0U));
    }
    EXPECT_GT(turns, 20);
  }
}

INSTANTIATE_TEST_SUITE_P(Versions, ReleasedFormatTest,
                         ::testing::Combine(::testing::Range(1U, kFormatVersion + 1),
                                            ::testing::Bool()));

}  // namespace
}  // namespace tenure::testing
