#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace tenure {

/// What one row of a grouped table says, be it a request's or a group's. Any of it may be missing.
struct RowFigures {
  uint64_t line = 0;
  std::string type;
  std::string disk;
  std::optional<uint64_t> count;
  std::optional<uint64_t> bytes;
  uint64_t rounding = 0;  ///< By how much `bytes` may be off.
  std::optional<uint64_t> first_byte;
  std::optional<uint64_t> last_byte;

  [[nodiscard]] bool is_flush() const;
  /// Whether the other row could be the first member of this one.
  [[nodiscard]] bool could_hold(const RowFigures& row) const;
};

/// Checks that the members of each group are listed: the rows below it must have its type and disk,
/// span its offsets, and add up to its count and bytes. A group that is collapsed has no members.
class RowGroups {
 public:
  /// A group that lacks members.
  struct Shortfall {
    uint64_t line = 0;
    std::string_view doubt;
  };

  /// Closes the groups that this row is not in. It comes before the row is added.
  void move_to(const RowFigures& row);
  void add_request(const RowFigures& row, uint64_t bytes, bool is_flush);
  /// For a row that could as well be a request, `doubt` says why it is taken for a group.
  void add_group(const RowFigures& row, std::string_view doubt = {});
  void finish();

  /// What the open groups give to a member that leaves it blank. May be empty.
  [[nodiscard]] std::string_view type() const;
  [[nodiscard]] std::string_view disk() const;

  /// The first that is in doubt, or else the first.
  [[nodiscard]] const std::optional<Shortfall>& shortfall() const { return shortfall_; }
  [[nodiscard]] bool lacks_most() const;

  /// Of the requests that are listed.
  struct Tally {
    uint64_t count = 0;
    uint64_t bytes = 0;
    uint64_t first_byte = std::numeric_limits<uint64_t>::max();
    uint64_t last_byte = 0;
    bool has_flush = false;

    void add(const Tally& other);
  };

 private:
  struct Group {
    RowFigures row;
    std::string type;
    std::string disk;
    std::string_view doubt;
    bool sums_rows_above = false;
    Tally hidden_before;
    Tally members;
  };

  void note_shortfall(const Group& group);
  void close();

  std::vector<Group> open_;
  Tally listed_;
  Tally since_group_;
  Tally hidden_;
  RowFigures last_request_;
  std::optional<Shortfall> shortfall_;
};

}  // namespace tenure
