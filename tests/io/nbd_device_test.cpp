#include <gmock/gmock.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <thread>

#include "io/open_device.h"
#include "io/task_group.h"
#include "tests/io/real_io_support.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

/// An NBD device in front of nbdkit, which serves a file.
class Remote : public OnEachBackend {
 protected:
  void SetUp() override {
    OnEachBackend::SetUp();
    if (!shell("nbdkit --version")) GTEST_SKIP() << "no nbdkit";
    create_file(path("disk"), 8_MiB);
  }
  void TearDown() override {
    kill_server();
    OnEachBackend::TearDown();
  }

  void start_server(const std::string& flags = "", const std::string& parameters = "") {
    std::filesystem::remove(path("socket"));
    std::filesystem::remove(path("pid"));
    std::string command = "exec nbdkit --exit-with-parent --log=null -U " + path("socket") +
                          " -P " + path("pid") + " " + flags + " file " + path("disk") + " " +
                          parameters;
    std::string program = "/bin/sh";
    std::string option = "-c";
    const std::array<char*, 4> arguments = {program.data(), option.data(), command.data(), nullptr};
    ASSERT_EQ(posix_spawn(&server_, program.c_str(), nullptr, nullptr, arguments.data(), environ),
              0);
    while (!std::filesystem::exists(path("pid"))) {
      ASSERT_EQ(waitpid(server_, nullptr, WNOHANG), 0) << command;
      std::this_thread::sleep_for(2ms);
    }
  }

  void kill_server() {
    if (server_ == 0) return;
    kill(server_, SIGKILL);
    waitpid(std::exchange(server_, 0), nullptr, 0);
  }

  std::unique_ptr<Device> connect(Duration reconnect_wait = 60s) {
    return open_device(*loop, "nbd+unix:///?socket=" + path("socket"),
                       {.reconnect_wait = reconnect_wait});
  }

  Status write_block(Device& device) {
    return loop->run(device.write({0}, filled_with('a', 4_KiB).span()));
  }

 private:
  pid_t server_ = 0;
};
TENURE_ON_EACH_BACKEND(Remote);

Task<Status> write_and_read_back(Device& device, Offset at, char letter, Bytes size) {
  const AlignedBuffer written = filled_with(letter, size);
  AlignedBuffer read(size.count);
  TENURE_CO_TRY(device.write(at, written.span()));
  TENURE_CO_TRY(device.read(at, read.span()));
  EXPECT_TRUE(text_of(read.span()) == text_of(written.span())) << at.value;
  co_return Status();
}

Task<> pause_for(Loop& loop, Duration duration) { co_await loop.sleep(duration); }

TEST_P(Remote, ManyLargeTransfersAtOnceWithinTheServersLimits) {
  start_server("--filter=blocksize-policy",
               "blocksize-minimum=4096 blocksize-preferred=4096 blocksize-maximum=64K "
               "blocksize-error-policy=error");
  const auto device = connect();
  EXPECT_EQ(device->info().size, 8_MiB);
  EXPECT_EQ(device->info().sector_size, 4_KiB);
  TaskGroup tasks(*loop);
  std::string expected;
  for (char letter = 'A'; expected.size() < (8_MiB).count; ++letter) {
    tasks.spawn(write_and_read_back(*device, {expected.size()}, letter, 256_KiB));
    expected.append((256_KiB).count, letter);
  }
  loop->run(tasks.join()).or_throw();
  loop->run(device->flush()).or_throw();
  EXPECT_TRUE(contents_of(path("disk")) == expected);
}

TEST_P(Remote, ZeroesWithOrWithoutTheServersHelp) {
  for (const char* flags : {"", "--filter=nozero"}) {
    start_server(flags);
    const auto device = connect();
    loop->run(write_and_read_back(*device, {0}, 'a', 8_KiB)).or_throw();
    loop->run(device->write_zeroes({{512}, 1_KiB}, false)).or_throw();
    loop->run(device->discard({{8192}, 8_KiB})).or_throw();
    EXPECT_EQ(contents_of(path("disk")).substr(511, 1026), 'a' + std::string(1024, '\0') + 'a');
    kill_server();
  }
}

TEST_P(Remote, AServersErrorIsPassedOn) {
  start_server("--filter=error", "error=ENOSPC error-pwrite-rate=100%");
  const auto device = connect();
  EXPECT_EQ(write_block(*device).code(), ENOSPC);
  EXPECT_TRUE(loop->run(device->read({0}, AlignedBuffer(4096).span())).ok());
}

TEST_P(Remote, RequestsInFlightSurviveARestart) {
  start_server("--filter=delay", "delay-write=600");
  const auto device = connect();
  TaskGroup tasks(*loop);
  for (uint64_t i = 0; i < 8; ++i) {
    tasks.spawn(write_and_read_back(*device, Offset{} + 1_MiB * i, 'a', 1_MiB));
  }
  loop->run(pause_for(*loop, 20ms));
  kill_server();
  loop->run(pause_for(*loop, 20ms));
  start_server();
  EXPECT_EQ(loop->run(tasks.join()).message(), "");
  EXPECT_EQ(loop->run(device->flush()).message(), "") << "no write had been acknowledged";
}

TEST_P(Remote, ARestartFailsTheNextFlushOnlyIfWritesWereUnflushed) {
  start_server();
  const auto device = connect();
  write_block(*device).or_throw();
  loop->run(device->flush()).or_throw();
  kill_server();
  start_server();
  EXPECT_EQ(loop->run(device->flush()).message(), "");

  write_block(*device).or_throw();
  kill_server();
  start_server();
  write_block(*device).or_throw();
  EXPECT_THAT(loop->run(device->flush()).message(), HasSubstr("may have lost"));
  EXPECT_EQ(loop->run(device->flush()).message(), "");
}

TEST_P(Remote, AnOutageEndsInErrorsUntilTheSameExportReturns) {
  start_server();
  const auto device = connect(50ms);
  kill_server();
  EXPECT_EQ(write_block(*device).code(), ENOTCONN);
  start_server("--filter=truncate", "truncate=1M");
  EXPECT_EQ(write_block(*device).code(), ENOTCONN) << "a smaller export is another disk";
  kill_server();
  start_server();
  EXPECT_EQ(write_block(*device).message(), "");
}

TEST_P(Remote, ARequestThatMayNotWaitStillGetsOneAttempt) {
  start_server();
  const auto device = connect(0s);
  kill_server();
  start_server();
  EXPECT_EQ(write_block(*device).message(), "");
}

TEST_P(Remote, ARequestDoesNotFailByAnAttemptThatBeganBeforeIt) {
  start_server();
  const auto device = connect(0s);
  write_block(*device).or_throw();
  loop->run(device->flush()).or_throw();
  kill_server();
  EXPECT_EQ(loop->run(device->flush()).code(), ENOTCONN);

  std::filesystem::rename(path("disk"), path("kept"));
  create_file(path("disk"), 8_MiB);
  start_server("--filter=log --filter=delay", "delay-read=300ms logfile=" + path("log"));
  TaskGroup earlier(*loop);
  earlier.spawn(device->flush());
  while (contents_of(path("log")).find(" Read ") == std::string::npos) {
    loop->run(pause_for(*loop, 2ms));
  }
  std::filesystem::rename(path("kept"), path("disk"));
  EXPECT_EQ(write_block(*device).message(), "");
  static_cast<void>(loop->run(earlier.join()));  // It may fail: it met the wrong disk.
}

TEST_P(Remote, AnAbsentOrReadOnlyExportIsRefused) {
  EXPECT_THAT(failure_of([&] { connect(); }), HasSubstr("cannot connect to nbd+unix://"));
  start_server("--readonly");
  EXPECT_THAT(failure_of([&] { connect(); }), HasSubstr("is read-only"));
}

}  // namespace
}  // namespace tenure
