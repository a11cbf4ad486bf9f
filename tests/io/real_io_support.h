#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string>

#include "base/large_array.h"
#include "base/result.h"
#include "io/event_loop.h"

namespace tenure {

/// Runs each test on both backends, with a folder of its own.
class OnEachBackend : public testing::TestWithParam<EventLoop::Backend> {
 protected:
  void SetUp() override {
    std::string pattern = testing::TempDir() + "tenure-io-XXXXXX";
    ASSERT_NE(mkdtemp(pattern.data()), nullptr);
    folder = pattern;
    try {
      loop = EventLoop::create(GetParam());
    } catch (const Failure& refusal) {
      GTEST_SKIP() << refusal.what();
    }
  }
  void TearDown() override { std::filesystem::remove_all(folder); }

  [[nodiscard]] std::string path(const std::string& name) const { return folder / name; }

  std::filesystem::path folder;
  std::unique_ptr<EventLoop> loop;
};

#define TENURE_ON_EACH_BACKEND(Suite)                                                     \
  INSTANTIATE_TEST_SUITE_P(                                                               \
      , Suite, testing::Values(EventLoop::Backend::kIoUring, EventLoop::Backend::kEpoll), \
      [](const auto& run) { return run.param == EventLoop::Backend::kEpoll ? "epoll" : "uring"; })

inline AlignedBuffer filled_with(char letter, Bytes size) {
  AlignedBuffer buffer(size.count);
  std::ranges::fill(buffer.span(), static_cast<std::byte>(letter));
  return buffer;
}

inline std::string text_of(std::span<const std::byte> bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline std::string contents_of(const std::string& path) {
  std::string contents(std::filesystem::file_size(path), '?');
  std::ifstream(path).read(contents.data(), static_cast<std::streamsize>(contents.size()));
  return contents;
}

/// The message of the Failure that `action` throws; empty if it throws none.
template <typename Action>
std::string failure_of(Action action) {
  try {
    action();
  } catch (const Failure& failure) {
    return failure.what();
  }
  return "";
}

/// Whether a shell command succeeded.
inline bool shell(const std::string& command) {
  const std::string line = "PATH=$PATH:/usr/sbin:/sbin; (" + command + ") >/dev/null 2>&1";
  return std::system(line.c_str()) == 0;  // NOLINT(cert-env33-c,concurrency-mt-unsafe)
}

}  // namespace tenure
