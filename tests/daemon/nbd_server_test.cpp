#include <gtest/gtest.h>
#include <sys/socket.h>

#include <array>

#include "daemon/front_ends/nbd/server.h"
#include "daemon/front_ends/nbd/wire.h"
#include "io/null_device.h"

namespace tenure {
namespace {

// The protocol is tested from outside, in tests/e2e. This needs a limit that no flag sets.
TEST(NbdServer, CutsOffAClientThatNeverFinishesItsHandshake) {
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  const Layout layout = Layout::for_data(8_MiB, 256_KiB).or_throw();
  NullDevice flash("flash", layout.device_size());
  NullDevice disk("disk", 1_GiB);
  MemoryLedger ledger;
  const std::unique_ptr<Cache> cache =
      loop->run(Cache::open_blank(*loop, flash, CachePlan::single(layout), {{"disk", &disk}},
                                  {.policy = online_policy("lru")}, ledger))
          .or_throw();
  const LoopThreads loops(*loop, 1);
  FrontEndThreads threads(loops);
  const FrontEndStats& stats = threads.stats(0);
  NbdServer server(threads, *cache, {.handshake_time = std::chrono::milliseconds(5)});

  std::array<int, 2> ends{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()), 0);
  const FileDescriptor client(ends[0]);
  server.adopt(FileDescriptor(ends[1]));
  EXPECT_EQ(stats.connections_open, 1);
  while (stats.connections_open > 0) loop->turn();

  std::array<char, 64> bytes{};
  EXPECT_EQ(recv(client.get(), bytes.data(), bytes.size(), MSG_WAITALL), sizeof(nbd::Greeting));
  EXPECT_EQ(stats.protocol_errors, 1);
  loop->run(server.stop());
  loop->run(cache->stop()).or_throw();
}

}  // namespace
}  // namespace tenure
