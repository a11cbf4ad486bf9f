#pragma once

#include <array>
#include <cstdint>

#include "policies/online/tenure/classifier.h"
#include "policies/online/tenure/logistic_model.h"
#include "policies/online/tenure/miss_features.h"
#include "policies/online/tenure/read_around_trials.h"
#include "policies/policy.h"

namespace tenure {

/// Predicts what share of a seek each block near a miss would save if it waited in RAM, and grows
/// the read as far as that pays for the transfer and for the room.
class ReadAroundPlanner {
 public:
  struct Question {
    const Miss& miss;
    const ReadAroundPolicy::Holdings& holdings;
    /// By the detail of an unread block's class: the seconds that it would then save on flash.
    const std::array<float, AccessClass::kDetails>& later_worth;
    uint32_t now = 0;
  };

  ReadAroundPlanner(const CacheShape& shape, const Classifier& classifier)
      : classifier_(classifier), frames_(shape.read_around_frames), trials_(shape, model_) {}

  /// Sees each block that is read. `kept` is for a hit that owes nothing to read-around.
  void observe(const Access& access, Past past, bool kept) {
    if (access.position == 0) {
      trail_.add({access.key.bits(), access.request_blocks, access.run_blocks - 1});
      trials_.begin_read();
      missed_ = false;
    }
    if (!kept) observe_need(access, past);
  }
  void plan(const Question& question, ReadAroundPlan& plan);

  static AccessClass class_of(ReadAroundPlan::Ticket ticket) {
    return AccessClass::of_unread(raw(ticket) - 1);
  }
  [[nodiscard]] float room_price() const { return trials_.room_price(); }

 private:
  void observe_need(const Access& access, Past past);
  [[nodiscard]] uint32_t reach(const Miss& miss, Side side) const;
  uint32_t plan_side(const Question& question, Side side, ReadPattern pattern,
                     ReadAroundTrials::Trial* trial, ReadAroundPlan::Side& plan);

  const Classifier& classifier_;
  uint32_t frames_;
  LogisticModel model_;
  ReadAroundTrials trials_;
  ReadTrail trail_;
  bool missed_ = false;        ///< The read under way has.
  std::array<Past, 2> edges_;  ///< Of its outermost missing blocks, by Side.
  /// For four kinds of miss: how many in a row have fetched nothing.
  std::array<uint64_t, 4> fruitless_{};
};

}  // namespace tenure
