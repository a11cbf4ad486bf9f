#include <cstring>

#include "base/copy_bytes.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/chaos_policy.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

/// Overlapping requests take effect in the order of their submission, so a plain array that is
/// changed at submission says what each read must return.
class ArrayModel {
 public:
  ArrayModel(Rig& rig, uint64_t seed)
      : rig_(rig), random_(seed), buffers_(rig.loop, 4_MiB), array_(rig.disk().contents().size()) {}

  Task<> run(int requests) {
    TaskGroup clients(rig_.loop);
    for (int i = 0; i < requests; ++i) {
      co_await clients.wait_for_at_most(15);
      clients.spawn(request(static_cast<uint32_t>(i + 1)));
    }
    co_await clients.wait_for_at_most(0);
  }

  [[nodiscard]] bool disk_matches() {
    return std::memcmp(rig_.disk().contents().data(), array_.data(), array_.size()) == 0;
  }
  int wrong_reads = 0;

 private:
  Task<> request(uint32_t version) {
    const uint64_t choice = random_.below(100);
    const uint64_t unit = choice >= 90 || random_.chance(0.5) ? kBlockSize : kSectorSize;
    const uint64_t range = random_.chance(0.5) ? 64 * 1024 : array_.size();
    const Offset offset{random_.below(range / unit) * unit};
    const size_t size =
        std::min<size_t>((1 + random_.below(24)) * unit, array_.size() - offset.value);
    const std::span<std::byte> part = std::span(array_).subspan(offset.value, size);
    const BufferPool::Lease buffer = buffers_.try_acquire(size);
    const Extent extent{offset, Bytes{size}};

    Status status;
    if (choice < 45) {
      const std::vector<std::byte> expected(part.begin(), part.end());
      status = co_await rig_.cache->read(rig_.id(), offset, buffer.span());
      wrong_reads += std::memcmp(expected.data(), buffer.span().data(), size) == 0 ? 0 : 1;
    } else if (choice < 87) {
      fill_sectors(buffer.span(), offset, version);
      copy_bytes(buffer.span(), part);
      status = co_await rig_.cache->write(rig_.id(), offset, buffer.span());
    } else if (choice < 90) {
      status = co_await rig_.cache->flush(rig_.id());
    } else if (choice < 95) {
      std::memset(part.data(), 0, size);
      status = co_await rig_.cache->discard(rig_.id(), extent);
    } else {
      std::memset(part.data(), 0, size);
      status = co_await rig_.cache->write_zeroes(rig_.id(), extent, false);
    }
    EXPECT_OK(status);
  }

  Rig& rig_;
  Random random_;
  BufferPool buffers_;
  std::vector<std::byte> array_;
};

class ModelTest : public ::testing::TestWithParam<Mode> {};

TEST_P(ModelTest, OverlappingRequestsMatchAPlainArray) {
  const std::vector<std::string> names = online_policy_names();
  for (uint64_t seed = 0; seed < names.size() + 3; ++seed) {
    SCOPED_TRACE(seed);
    Rig rig(GetParam(), {.data = 512_KiB, .container = 32_KiB, .disk = 2_MiB});
    rig.flash.behaviour() = {.max_latency = 2ms, .wild_discard = true};
    rig.disk().behaviour().max_latency = seed % 2 == 0 ? 20ms : 1ms;
    rig.options.policy = seed < names.size() ? online_policy(names[seed]) : chaos_policy(seed);
    rig.options.dram = seed % 3 == 0 || rig.options.policy.name == "hgreedy" ? 64_KiB : 0_B;
    ASSERT_OK(rig.open());
    ArrayModel model(rig, seed);
    rig.loop.run(model.run(1500));
    EXPECT_EQ(model.wrong_reads, 0);
    EXPECT_OK(rig.loop.run(rig.cache->destage_all()).status);
    EXPECT_TRUE(model.disk_matches());
    EXPECT_EQ(rig.stats().flash.checksum_errors, 0);
    if (GetParam() != Mode::kPassThrough && seed >= names.size()) {
      EXPECT_GT(rig.stats().flash.erasures, 20);
      EXPECT_GT(rig.stats().volumes[0].counters.block_read_hits, 50);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Modes, ModelTest,
                         ::testing::Values(Mode::kWriteThrough, Mode::kWriteBack,
                                           Mode::kWriteAround, Mode::kPassThrough));

}  // namespace
}  // namespace tenure::testing
