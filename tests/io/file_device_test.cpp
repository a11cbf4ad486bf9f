#include <fcntl.h>
#include <gmock/gmock.h>
#include <sys/mount.h>

#include <thread>

#include "base/log.h"
#include "base/random.h"
#include "io/buffer_pool.h"
#include "io/open_device.h"
#include "io/signatures.h"
#include "tests/io/real_io_support.h"

namespace tenure {
namespace {

using testing::HasSubstr;
namespace fs = std::filesystem;

const OpenOptions kAtOnce{.busy_wait = Duration::zero()};

/// A loop device over a file of the test's own, where the test may have one.
class LoopDevice {
 public:
  LoopDevice(const std::string& file, const std::string& flags) {
    if (shell("losetup --find --show " + flags + " " + file + " >" + file + ".loop")) {
      std::ifstream(file + ".loop") >> node_;
    }
  }
  LoopDevice(const LoopDevice&) = delete;
  LoopDevice& operator=(const LoopDevice&) = delete;
  ~LoopDevice() {
    if (!node_.empty()) shell("losetup --detach " + node_);
  }

  [[nodiscard]] const std::string& node() const { return node_; }

 private:
  std::string node_;
};

#define SKIP_WITHOUT(loop_device) \
  if ((loop_device).node().empty()) GTEST_SKIP() << "cannot create a loop device"

class Files : public OnEachBackend {
 protected:
  std::string new_file(const std::string& name, Bytes size = 4_MiB) {
    create_file(path(name), size);
    return path(name);
  }

  std::string refusal(const std::string& location, OpenOptions options = kAtOnce) {
    return failure_of([&] { open_device(*loop, location, options); });
  }

  /// Random writes, zeroings and reads on a zeroed device, against a string. Gives that string.
  std::string exercise(Device& device) {
    const uint64_t sector = device.info().sector_size.count;
    std::string model(device.info().size.count, '\0');
    BufferPool registered(*loop, 1_MiB);
    AlignedBuffer plain((1_MiB).count);
    Random random(7);
    for (int step = 0; step < 120; ++step) {
      const uint64_t length = sector * (1 + random.below(40));
      const Offset at{sector * random.below((model.size() - length) / sector + 1)};
      const BufferPool::Lease lease = registered.try_acquire(length);
      const std::span data = random.below(2) == 0 ? lease.span() : plain.span().first(length);
      std::ranges::fill(data, static_cast<std::byte>(step + 1));
      if (step % 3 == 0) {
        loop->run(device.write(at, data)).or_throw();
        model.replace(at.value, length, text_of(data));
      } else if (step % 6 == 1) {
        loop->run(device.write_zeroes({at, {length}}, step % 12 == 1)).or_throw();
        model.replace(at.value, length, length, '\0');
      } else {
        loop->run(device.read(at, data)).or_throw();
        EXPECT_TRUE(text_of(data) == model.substr(at.value, length)) << "step " << step;
      }
    }
    loop->run(device.flush()).or_throw();
    return model;
  }
};
TENURE_ON_EACH_BACKEND(Files);

TEST_P(Files, AFileBehavesAsAByteArrayDirectOrBuffered) {
  for (const bool direct : {true, false}) {
    const std::string file = new_file(direct ? "direct" : "buffered", 512_KiB);
    const std::string model = exercise(*open_device(*loop, file, {.direct = direct}));
    EXPECT_TRUE(contents_of(file) == model);
  }
}

TEST_P(Files, ABlockDeviceBehavesAsAByteArrayWithEitherSectorSize) {
  for (const Bytes sector : {512_B, 4_KiB}) {
    const std::string file = new_file(std::to_string(sector.count), 512_KiB);
    const LoopDevice block(file, "--sector-size " + std::to_string(sector.count));
    SKIP_WITHOUT(block);
    const auto device = open_device(*loop, block.node());
    EXPECT_EQ(device->info().sector_size, sector);
    EXPECT_EQ(device->info().size, 512_KiB);
    const std::string model = exercise(*device);
    EXPECT_TRUE(contents_of(file) == model);
  }
}

TEST_P(Files, WhereDirectIoIsRefusedItIsBufferedAndSaysSoOnce) {
  if (mount("none", folder.c_str(), "ramfs", 0, nullptr) != 0) GTEST_SKIP() << "cannot mount ramfs";
  const std::string file = new_file("disk", 512_KiB);
  set_log_level(LogLevel::kWarning);
  testing::internal::CaptureStderr();
  open_device(*loop, file);
  const std::string model = exercise(*open_device(*loop, file));
  EXPECT_THAT(testing::internal::GetCapturedStderr(),
              testing::MatchesRegex("[^\n]*without O_DIRECT[^\n]*\n"));
  EXPECT_TRUE(contents_of(file) == model);
  EXPECT_EQ(umount2(folder.c_str(), MNT_DETACH), 0);
}

TEST_P(Files, DiscardGivesTheSpaceBackAndSparesItsNeighbours) {
  const std::string file = new_file("disk");
  const LoopDevice block(new_file("behind"), "");
  for (const std::string& location : {file, block.node()}) {
    if (location.empty()) continue;
    const auto device = open_device(*loop, location);
    loop->run(device->write({0}, filled_with('a', 4_MiB).span())).or_throw();
    loop->run(device->discard({{4096}, 2_MiB})).or_throw();
    loop->run(device->flush()).or_throw();
    std::string expected((4_MiB).count, 'a');
    expected.replace(4096, (2_MiB).count, (2_MiB).count, '\0');
    EXPECT_TRUE(contents_of(location == file ? file : path("behind")) == expected) << location;
  }
}

TEST_P(Files, NothingBeyondTheLastWholeSectorIsTouched) {
  std::ofstream(path("odd")) << std::string(8192 + 100, 'x');
  const auto device = open_device(*loop, path("odd"));
  EXPECT_EQ(device->info().size, 8_KiB);
  EXPECT_EQ(loop->run(device->write({8192}, filled_with('a', 4_KiB).span())).code(), EINVAL);
  EXPECT_EQ(loop->run(device->write_zeroes({{4096}, 8_KiB}, true)).code(), EINVAL);
  EXPECT_EQ(loop->run(device->discard({{UINT64_MAX - 4095}, 8_KiB})).code(), EINVAL);
  EXPECT_EQ(contents_of(path("odd")), std::string(8192 + 100, 'x'));
}

TEST_P(Files, AFileCutShortGivesAnErrorAndNotZeros) {
  const auto device = open_device(*loop, new_file("disk"));
  fs::resize_file(path("disk"), 4096);
  const Status status = loop->run(device->read({0}, AlignedBuffer(8192).span()));
  EXPECT_EQ(status.code(), EIO);
  EXPECT_THAT(status.message(), HasSubstr("8192 bytes at 0 of " + path("disk")));
}

TEST_P(Files, OnlyReadersShareAFile) {
  const std::string file = new_file("disk");
  const OpenOptions reading{.access = DeviceAccess::kReadOnly, .busy_wait = Duration::zero()};
  auto writer = open_device(*loop, file);
  EXPECT_THAT(refusal(file), HasSubstr("in use"));
  EXPECT_THAT(refusal(file, reading), HasSubstr("in use"));
  EXPECT_EQ(refusal(file, {.access = DeviceAccess::kShared}), "");
  writer.reset();
  const auto reader = open_device(*loop, file, reading);
  EXPECT_EQ(refusal(file, reading), "");
  EXPECT_THAT(refusal(file), HasSubstr("in use"));
  EXPECT_FALSE(loop->run(reader->write({0}, filled_with('a', 4_KiB).span())).ok());
}

TEST_P(Files, ARecordLockAsQemuTakesCountsAsUse) {
  const FileDescriptor image(open(new_file("disk").c_str(), O_RDWR | O_CLOEXEC));
  struct flock byte = {.l_type = F_RDLCK, .l_start = 100, .l_len = 1};
  ASSERT_EQ(fcntl(image.get(), F_OFD_SETLK, &byte), 0);
  EXPECT_THAT(refusal(path("disk")), HasSubstr("in use"));
}

TEST_P(Files, OpeningWaitsForAHolderThatIsOnItsWayOut) {
  auto holder = open_device(*loop, new_file("disk"));
  const std::jthread leaving([&] {
    std::this_thread::sleep_for(std::chrono::milliseconds(30));
    holder.reset();
  });
  EXPECT_EQ(refusal(path("disk"), {.busy_wait = std::chrono::minutes(1)}), "");
}

TEST_P(Files, ALoopDeviceAndItsFileAreOneDevice) {
  const std::string file = new_file("disk");
  const LoopDevice front(file, "--sizelimit 1MiB");
  const LoopDevice back(file, "--offset 1MiB");
  SKIP_WITHOUT(back);
  EXPECT_TRUE(same_device(file, back.node()));
  EXPECT_FALSE(same_device(front.node(), back.node()));

  auto device = open_device(*loop, file);
  const std::string identity = device->info().identity;
  EXPECT_THAT(refusal(front.node()), HasSubstr("in use"));
  device.reset();
  device = open_device(*loop, front.node());
  EXPECT_EQ(device->info().identity, identity);
  EXPECT_THAT(refusal(front.node()), HasSubstr("in use"));
  EXPECT_THAT(refusal(file), HasSubstr("in use"));
  EXPECT_EQ(open_device(*loop, back.node())->info().identity, identity + "@1048576");
}

TEST_P(Files, IdentityFollowsTheFileAndNotItsName) {
  const auto identity = [&](const char* name) {
    return open_device(*loop, path(name))->info().identity;
  };
  new_file("a");
  const std::string original = identity("a");
  fs::rename(path("a"), path("b"));
  fs::copy_file(path("b"), path("a"));
  fs::create_symlink(path("b"), path("link"));
  EXPECT_EQ(identity("b"), original);
  EXPECT_EQ(identity("link"), original);
  EXPECT_NE(identity("a"), original);
  EXPECT_TRUE(same_device(path("b"), path("link")));
  EXPECT_FALSE(same_device(path("a"), path("b")));
  EXPECT_FALSE(same_device(path("none"), path("none")));
}

TEST_P(Files, TheStampChangesWithWritesAlone) {
  fs::last_write_time(new_file("disk"), fs::file_time_type::clock::now() - std::chrono::hours(1));
  const auto device = open_device(*loop, path("disk"));
  const uint64_t before = device->change_stamp();
  AlignedBuffer block(4096);
  loop->run(device->read({0}, block.span())).or_throw();
  EXPECT_EQ(device->change_stamp(), before);
  loop->run(device->write({0}, block.span())).or_throw();
  EXPECT_NE(device->change_stamp(), before);
}

TEST_P(Files, WhatIsNoDiskIsRefusedByName) {
  EXPECT_THAT(refusal(path("none")), HasSubstr(path("none") + ": No such file"));
  EXPECT_THAT(refusal(folder), HasSubstr("neither a regular file nor a block device"));
  EXPECT_THAT(refusal("/dev/null"), HasSubstr("neither a regular file nor a block device"));
}

TEST_P(Files, CreationIsPrivateNeverShrinksAndCleansUp) {
  const std::string file = new_file("disk", 1_MiB);
  EXPECT_EQ(fs::status(file).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  create_file(file, 4_KiB);
  EXPECT_EQ(fs::file_size(file), (1_MiB).count);
  if (mount("none", folder.c_str(), "tmpfs", 0, "size=1m") != 0) GTEST_SKIP() << "cannot mount";
  EXPECT_THAT(failure_of([&] { create_file(path("large"), 2_MiB); }), HasSubstr("No space"));
  EXPECT_FALSE(fs::exists(path("large")));
  EXPECT_EQ(umount2(folder.c_str(), MNT_DETACH), 0);
}

TEST_P(Files, SignaturesAreFoundAndWiped) {
  const std::string file = new_file("disk");
  EXPECT_THAT(find_signatures(file), testing::IsEmpty());
  if (!shell("mkfs.ext2 -F " + file)) GTEST_SKIP() << "no mkfs.ext2";
  EXPECT_THAT(find_signatures(file), testing::ElementsAre("a filesystem (ext2)"));
  wipe_signatures(file);
  EXPECT_THAT(find_signatures(file), testing::IsEmpty());

  if (!shell("echo 'label: gpt' | sfdisk " + file)) GTEST_SKIP() << "no sfdisk";
  EXPECT_THAT(find_signatures(file), testing::ElementsAre("a partition table (gpt)"));
  wipe_signatures(file);
  EXPECT_EQ(contents_of(file).find("EFI PART"), std::string::npos) << "the copy at the end too";
}

}  // namespace
}  // namespace tenure
