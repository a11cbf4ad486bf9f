// FDP cannot be emulated, so these tests look at what would be submitted.

#include <gtest/gtest.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "base/large_array.h"
#include "io/file_device.h"
#include "io/uring_transfer.h"

namespace tenure {
namespace {

/// Notes the stream of each call, and completes it.
class StreamRecorder final : public EventLoop {
 public:
  [[nodiscard]] Backend backend() const override { return Backend::kIoUring; }

  std::vector<int> streams;
  bool refuses_streams = false;

 private:
  void start(Call& call) override {
    streams.push_back(call.syscall.write_stream);
    const bool refused = refuses_streams && call.syscall.write_stream != 0;
    call.result = refused ? -EINVAL : static_cast<int>(call.syscall.size);
    wake(call.waiter);
  }
  void poll(bool /*may_block*/, std::optional<Instant> /*deadline*/) override {}
};

std::vector<int> streams_of_appends(uint8_t offered, bool refused) {
  StreamRecorder loop;
  loop.refuses_streams = refused;
  FileDevice device(loop, Claim(), {.name = "fdp", .size = 1_MiB, .write_streams = offered}, false);
  const AlignedBuffer data(kBlockSize);
  for (uint8_t placement = 0; placement < 4; ++placement)
    loop.run(device.append(Offset{}, data.span(), placement)).or_throw();
  return loop.streams;
}

TEST(Placement, EachStreamGetsItsOwnAsFarAsTheDriveHasThem) {
  EXPECT_EQ(streams_of_appends(8, false), (std::vector{1, 2, 3, 4}));
  EXPECT_EQ(streams_of_appends(3, false), (std::vector{1, 2, 3, 1}));
  EXPECT_EQ(streams_of_appends(0, false), (std::vector{0, 0, 0, 0}));
}

TEST(Placement, ARefusedStreamIsWrittenWithoutAndNotTriedAgain) {
  EXPECT_EQ(streams_of_appends(8, true), (std::vector{1, 0, 0, 0, 0}));
}

TEST(Placement, TheStreamIsByte44OfTheEntryAndChangesNoOther) {
  const auto entry_for = [](uint8_t stream) {
    io_uring_sqe entry{};
    prepare_uring_transfer(entry, {Syscall::Kind::kWrite, 5, nullptr, kBlockSize, 8192, stream}, 2);
    std::array<uint8_t, sizeof entry> bytes{};
    std::memcpy(bytes.data(), &entry, sizeof entry);
    return bytes;
  };
  auto expected = entry_for(0);
  expected[44] = 7;
  EXPECT_EQ(entry_for(7), expected);
}

}  // namespace
}  // namespace tenure
