#pragma once

#include <cstdint>
#include <string>

namespace tenure::testing {

/// Bugs that can be planted around the engine, to show that the simulated operator finds them.
enum class OperatorSabotage : uint8_t {
  kNone,
  kLostProgress,           ///< The state directory is not told how far the log has come.
  kUnflushedRecord,        ///< A state record is not flushed.
  kRecordNeedsSpace,       ///< A state record cannot be rewritten on a full filesystem.
  kAddressAsIdentity,      ///< A network disk's address is believed.
  kMisplacedSuperblock,    ///< The wrong block is watched for mounts.
  kUnrecordedReplacement,  ///< The next start is not told of a new SSD.
};

struct OperatorScenario {
  uint64_t seed = 0;
  uint32_t deeds = 15;
  uint32_t live_deeds = 6;
  OperatorSabotage sabotage = OperatorSabotage::kNone;
};

struct OperatorCoverage {
  uint64_t crashes = 0;
  uint64_t refusals = 0;
  uint64_t copies_refused = 0;
  uint64_t copies_accepted = 0;
  uint64_t swaps = 0;
  uint64_t replacements = 0;
  uint64_t bare_uses = 0;
  uint64_t detaches = 0;
  uint64_t lost_directories = 0;
  uint64_t live_changes = 0;
  uint64_t interrupted_changes = 0;
  uint64_t starts_without_ssds = 0;
};

/// Runs a cache with two disks through crashes, between which an operator restores copies of the
/// cache, swaps, copies, detaches and uses the disks, and loses or fills the state directory.
/// Then it attaches, grows and replaces under a client, on one SSD, two, or a mirror, and starts
/// without a disk or without the SSDs.
/// Returns the first wrong read, wrongful start or needless refusal, or nothing.
std::string simulate_operator(const OperatorScenario& scenario, OperatorCoverage& coverage);

}  // namespace tenure::testing
