#include "replay/trace/row_groups.h"

#include <algorithm>

#include "replay/trace/fields.h"

namespace tenure {
namespace {

using RowTally = RowGroups::Tally;

bool shares_keys(const RowFigures& a, const RowFigures& b) {
  return (a.type.empty() || b.type.empty() || a.type == b.type) &&
         (a.disk.empty() || b.disk.empty() || a.disk == b.disk);
}

/// The least that the row stands for. A row of no bytes, such as a flush, may have any offsets.
RowTally least_of(const RowFigures& row) {
  const uint64_t bytes = row.bytes.value_or(0);
  RowTally tally{row.count.value_or(1), bytes - std::min(bytes, row.rounding)};
  if (row.bytes == 0U) return tally;
  tally.first_byte = row.first_byte.value_or(tally.first_byte);
  tally.last_byte = row.last_byte.value_or(0);
  return tally;
}

bool stays_within(const RowTally& tally, const RowFigures& group) {
  return (!group.count || tally.count <= *group.count) &&
         (!group.bytes || tally.bytes <= *group.bytes + group.rounding) &&
         (!group.first_byte || tally.first_byte >= *group.first_byte) &&
         (!group.last_byte || tally.last_byte <= *group.last_byte);
}

bool fills_group(const RowTally& tally, const RowFigures& group) {
  const RowTally least = least_of(group);
  if (!group.count && (group.bytes == 0U || group.is_flush())) return true;
  // Nothing says which offsets a flush gives to its group.
  return tally.count >= least.count && tally.bytes >= least.bytes &&
         (tally.has_flush ||
          (tally.first_byte <= least.first_byte && tally.last_byte >= least.last_byte));
}

bool has_room(const RowFigures& group, const RowTally& members, const RowFigures& row) {
  RowTally tally = least_of(row);
  tally.count += members.count;
  tally.bytes += members.bytes;
  return shares_keys(group, row) && stays_within(tally, group);
}

}  // namespace

bool RowFigures::is_flush() const { return operation_word(type) == TraceOp::kFlush; }

bool RowFigures::could_hold(const RowFigures& row) const { return has_room(*this, {}, row); }

void RowGroups::Tally::add(const Tally& other) {
  count += other.count;
  bytes += other.bytes;
  first_byte = std::min(first_byte, other.first_byte);
  last_byte = std::max(last_byte, other.last_byte);
  has_flush = has_flush || other.has_flush;
}

void RowGroups::move_to(const RowFigures& row) {
  while (!open_.empty() && !has_room(open_.back().row, open_.back().members, row)) {
    const Group& group = open_.back();
    // Without counts, an inner group with both keys passes for a request, and its bytes are there
    // twice. Rows that belong to the outer group are then left over.
    const bool is_left_over = !group.row.count && group.type.empty() != group.disk.empty() &&
                              !row.type.empty() && !row.disk.empty() &&
                              (row.type == group.type || row.disk == group.disk);
    if (!group.doubt.empty() && is_left_over) note_shortfall(group);
    close();
  }
}

void RowGroups::add_request(const RowFigures& row, uint64_t bytes, bool is_flush) {
  Tally request{.count = 1, .bytes = bytes, .has_flush = is_flush};
  if (!is_flush) {
    request.first_byte = row.first_byte.value_or(request.first_byte);
    request.last_byte = row.last_byte.value_or(0);
  }
  listed_.add(request);
  since_group_.add(request);
  if (!open_.empty()) open_.back().members.add(request);
  last_request_ = row;
}

void RowGroups::add_group(const RowFigures& row, std::string_view doubt) {
  const auto sums = [&](const Tally& above) {
    return stays_within(above, row) && fills_group(above, row);
  };
  const bool has_figures = row.count || row.bytes || row.first_byte || row.last_byte;
  open_.push_back({.row = row,
                   .type = std::string(row.type.empty() ? type() : row.type),
                   .disk = std::string(row.disk.empty() ? disk() : row.disk),
                   .doubt = doubt,
                   .sums_rows_above = has_figures && shares_keys(row, last_request_) &&
                                      (sums(since_group_) || sums(listed_)),
                   .hidden_before = hidden_});
  since_group_ = {};
}

void RowGroups::finish() {
  while (!open_.empty()) close();
}

std::string_view RowGroups::type() const {
  return open_.empty() ? std::string_view() : open_.back().type;
}

std::string_view RowGroups::disk() const {
  return open_.empty() ? std::string_view() : open_.back().disk;
}

bool RowGroups::lacks_most() const {
  return hidden_.count > 0 ? hidden_.count > listed_.count : hidden_.bytes > listed_.bytes;
}

void RowGroups::note_shortfall(const Group& group) {
  if (!shortfall_ || (shortfall_->doubt.empty() && !group.doubt.empty())) {
    shortfall_ = {group.row.line, group.doubt};
  }
}

void RowGroups::close() {
  const Group group = std::move(open_.back());
  open_.pop_back();
  if (!open_.empty()) open_.back().members.add(group.members);
  if (group.sums_rows_above || fills_group(group.members, group.row)) return;
  note_shortfall(group);
  if (operation_word(group.type) == TraceOp::kFlush) return;  // It hides no reads or writes.
  // What a group lacks includes what the groups in it lack.
  const auto lack = [](std::optional<uint64_t> stated, uint64_t listed) {
    return std::max(stated.value_or(0), listed) - listed;
  };
  hidden_.count = std::max(hidden_.count,
                           group.hidden_before.count + lack(group.row.count, group.members.count));
  hidden_.bytes = std::max(hidden_.bytes,
                           group.hidden_before.bytes + lack(group.row.bytes, group.members.bytes));
}

}  // namespace tenure
