#pragma once

#include <cstdint>
#include <utility>
#include <vector>

namespace tenure {

/// Checks that the members of each group are listed. A group that is collapsed has none. Groups and
/// requests are weighed in one measure: their count, or their bytes.
class RowGroups {
 public:
  void add_request(uint64_t weight) {
    listed_ += weight;
    position_ += weight;
    while (!open_.empty() && open_.back().end <= position_) open_.pop_back();
  }

  void add_group(uint64_t weight, uint64_t line) {
    const uint64_t above = listed_ - std::exchange(listed_at_group_, listed_);
    if (weight == 0) return;
    while (!open_.empty() && open_.back().end - position_ < weight) abandon();
    open_.push_back({position_ + weight, line, listed_, weight == above || weight == listed_});
  }

  void finish() {
    while (!open_.empty()) abandon();
  }

  /// Of the first group that lacks members, or 0.
  [[nodiscard]] uint64_t short_line() const { return short_line_; }
  [[nodiscard]] bool lacks_most() const { return position_ - listed_ > listed_; }

 private:
  struct Group {
    uint64_t end;
    uint64_t line;
    uint64_t listed_before;
    bool sums_rows_above;
  };

  void abandon() {
    const Group group = open_.back();
    open_.pop_back();
    if (group.end <= position_ || (group.sums_rows_above && group.listed_before == listed_)) return;
    position_ = group.end;
    if (short_line_ == 0 || group.line < short_line_) short_line_ = group.line;
  }

  std::vector<Group> open_;
  uint64_t listed_ = 0;
  uint64_t listed_at_group_ = 0;
  uint64_t position_ = 0;  // What is listed, and what is known to be missing.
  uint64_t short_line_ = 0;
};

}  // namespace tenure
