#include "policies/offline/belady.h"

#include <gmock/gmock.h>

#include <bit>
#include <map>

#include "tests/policies/offline/sequences.h"

namespace tenure {
namespace {

/// The most hits of any cache, over every set of contents after every access.
uint64_t most_hits_by_search(const BlockSequence& sequence, uint32_t capacity) {
  std::map<unsigned, uint64_t> hits_by_contents = {{0, 0}};
  for (Step now = 0; now < sequence.size(); ++now) {
    const unsigned bit = 1U << sequence.blocks[now];
    std::map<unsigned, uint64_t> next;
    for (const auto& [contents, hits] : hits_by_contents) {
      const bool hit = sequence.ops[now] == BlockOp::kRead && (contents & bit) != 0;
      const unsigned offered =
          sequence.ops[now] == BlockOp::kDiscard ? contents & ~bit : contents | bit;
      for (unsigned kept = 0; kept <= offered; ++kept) {
        if ((kept & ~offered) != 0 || std::popcount(kept) > static_cast<int>(capacity)) continue;
        next[kept] = std::max(next[kept], hits + (hit ? 1 : 0));
      }
    }
    hits_by_contents = std::move(next);
  }
  uint64_t most = 0;
  for (const auto& [contents, hits] : hits_by_contents) most = std::max(most, hits);
  return most;
}

/// Plays the schedule on an array of places, and returns the reads that found the newest version.
uint64_t hits_when_played(const BlockSequence& sequence, const Schedule& stays, uint32_t capacity) {
  constexpr uint32_t kEmpty = kNoStep;
  std::vector<uint32_t> places(capacity, kEmpty);
  uint64_t hits = 0;
  auto next = stays.begin();
  for (Step now = 0; now < sequence.size(); ++now) {
    const auto found = std::ranges::find(places, sequence.blocks[now]);
    if (found != places.end() && sequence.ops[now] == BlockOp::kRead) ++hits;
    if (found != places.end() && sequence.ops[now] != BlockOp::kRead) *found = kEmpty;
    if (next != stays.end() && next->start == now) places.at(next++->place) = sequence.blocks[now];
  }
  return hits;
}

TEST(BeladyTest, MinHasTheMostHitsThatBruteForceFinds) {
  Random random(1);
  for (int round = 0; round < 300; ++round) {
    const BlockSequence sequence = random_sequence(random, 24, 6, round % 3 * 0.2);
    const auto capacity = static_cast<uint32_t>(1 + random.below(3));
    const Schedule stays = Belady(sequence, capacity).read_around();
    ASSERT_EQ(total_hits(stays), most_hits_by_search(sequence, capacity)) << round;
    ASSERT_EQ(hits_when_played(sequence, stays, capacity), total_hits(stays)) << round;
  }
}

TEST(BeladyTest, ReadAroundGivesThePapersTwoHitsInThree) {
  std::string letters;
  for (int lap = 0; lap < 100; ++lap) letters += "abcabd";
  const BlockSequence sequence = spelled(letters);
  EXPECT_EQ(total_hits(Belady(sequence, 2).read_around()), 398U);
  EXPECT_LE(total_hits(Belady(sequence, 2).store_all()), 200U);
}

TEST(BeladyTest, MinDoesNotStoreWhatIsOverwrittenOrNeverRead) {
  const BlockSequence sequence = spelled("aAaBc");
  const Schedule stays = Belady(sequence, 4).read_around();
  ASSERT_EQ(stays.size(), 1U);
  EXPECT_EQ(stays[0].start, 1U);
  EXPECT_EQ(stays[0].last_use, 2U);
}

TEST(BeladyTest, EverySubsetOfInsertionsIsAScheduleThatPlays) {
  Random random(2);
  for (int round = 0; round < 20; ++round) {
    const BlockSequence sequence = random_sequence(random, 2000, 80, 0.2);
    const Belady belady(sequence, 8);
    const Schedule all = belady.read_around();
    const Schedule useful = with_hits(all, 1);
    EXPECT_LT(useful.size(), all.size());
    EXPECT_GE(hits_when_played(sequence, useful, 8), total_hits(all));

    const Schedule few = most_useful(useful, useful.size() / 4);
    const Schedule rerun = belady.only(few);
    EXPECT_LE(rerun.size(), few.size());
    EXPECT_GE(total_hits(rerun), total_hits(few));
    EXPECT_EQ(hits_when_played(sequence, rerun, 8), total_hits(rerun));
  }
}

}  // namespace
}  // namespace tenure
