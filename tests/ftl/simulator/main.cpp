// crash_simulator CRASHES [FIRST_SEED]: runs seed after seed until that many crashes are done.

#include <fmt/core.h>

#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <new>
#include <span>

#include <malloc.h>
#include <unistd.h>

#include "base/log.h"
#include "tests/ftl/simulator/operator.h"
#include "tests/ftl/simulator/simulator.h"

namespace {

// Ready in advance, for when an internal check ends the process.
std::string reproduce_line;

void say_how_to_reproduce(int /*signal*/) {
  const ssize_t written = write(STDERR_FILENO, reproduce_line.data(), reproduce_line.size());
  _exit(written > 0 ? 1 : 3);
}

}  // namespace

// The engine maps its large buffers anew at each start, and the page faults would take a third of
// the time. The linker sends it here instead. It does not get zeroes, which no buffer may rely on.
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
extern "C" void* __wrap_mmap(void* /*at*/, size_t size, int /*access*/, int /*flags*/, int /*fd*/,
                             off_t /*offset*/) {
  return ::operator new(size, std::align_val_t{4096});
}

extern "C" int __wrap_munmap(void* pages, size_t /*size*/) {
  ::operator delete(pages, std::align_val_t{4096});
  return 0;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)

int main(int argc, char** argv) {
  using tenure::testing::Scenario;
  const std::span<char*> arguments(argv, static_cast<size_t>(argc));
  const uint64_t crashes = argc > 1 ? std::strtoull(arguments[1], nullptr, 10) : 0;
  if (crashes == 0 || argc > 3) {
    fmt::print(stderr, "usage: crash_simulator CRASHES [FIRST_SEED]\n");
    return 2;
  }
  if (crashes > 1) tenure::set_log_level(tenure::LogLevel::kOff);
  // Each start allocates the same buffers again, and keeping them saves a third of the time.
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  mallopt(M_TRIM_THRESHOLD, 256 << 20);
  std::signal(SIGABRT, say_how_to_reproduce);

  tenure::testing::Coverage seen;
  tenure::testing::OperatorCoverage operated;
  uint64_t seed = argc > 2 ? std::strtoull(arguments[2], nullptr, 10) : 1;
  for (; seen.crashes < crashes; ++seed) {
    reproduce_line = fmt::format("Reproduce it with: crash_simulator 1 {}\n", seed);
    std::string problem =
        simulate(Scenario{.seed = seed, .crashes = 100, .narrated = crashes == 1}, seen);
    if (problem.empty()) problem = simulate_operator({.seed = seed}, operated);
    if (problem.empty()) continue;
    fmt::print(stderr, "seed {}: {}\n{}", seed, problem, reproduce_line);
    return 1;
  }
  fmt::print(
      "No invariant broken in {} crashes ({} in recovery, {} in shutdown), {} clean stops and {} "
      "requests.\nRecovered {} dirty and {} clean blocks; {} erasures, {} checkpoints, {} cache "
      "failures, {} requests failed by injected faults, {} disk timeouts.\n",
      seen.crashes, seen.crashes_in_recovery, seen.crashes_in_shutdown, seen.clean_stops,
      seen.requests, seen.dirty_blocks_recovered, seen.clean_blocks_recovered, seen.erasures,
      seen.checkpoints, seen.cache_failures, seen.failed_requests, seen.timeouts);
  fmt::print("Read around: {} blocks used from RAM, {} stored unread, {} reads failed.\n",
             seen.read_around_used, seen.read_around_stored, seen.read_around_failures);
  fmt::print(
      "{} starts had shards, and {} lacked a member; {} mirrors went on alone, {} were rebuilt, "
      "and {} stale copies were refused.\n",
      seen.sharded_starts, seen.starts_without_a_member, seen.degraded_mirrors, seen.rebuilds,
      seen.stale_copies_refused);
  fmt::print(
      "An operator added {} crashes: {} copies of the cache refused and {} taken, {} swaps, {} "
      "replaced disks, {} uses of a bare disk, {} detaches, {} lost state directories, {} changes "
      "under load and {} more that a crash ended, {} starts without SSDs.\n",
      operated.crashes, operated.copies_refused, operated.copies_accepted, operated.swaps,
      operated.replacements, operated.bare_uses, operated.detaches, operated.lost_directories,
      operated.live_changes, operated.interrupted_changes, operated.starts_without_ssds);
  return 0;
}
