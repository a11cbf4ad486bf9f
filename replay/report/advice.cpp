#include "replay/report/advice.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "base/text.h"
#include "config/values.h"
#include "replay/describe.h"

namespace tenure {
namespace {

using RowRefs = std::vector<const SimRow*>;

constexpr double kWarrantyDays = 365 * Endurance::kWarrantyYears;

double saving_of(const SimRow* row) { return row->disk_time_saved.value_or(0); }
double hits_of(const SimRow* row) { return row->read_hit_ratio.value_or(0); }
Bytes size_of(const SimRow* row) { return row->sim_case.cache_size; }
Bytes writes_of(const SimRow* row) { return row->result.flash_written(); }

template <typename Test>
RowRefs rows_where(RowRefs rows, Test test) {
  std::erase_if(rows, [&](const SimRow* row) { return !test(row); });
  return rows;
}

const SimRow* most_saved(const RowRefs& rows) { return std::ranges::max(rows, {}, saving_of); }

const SimRow* choose_row(const RowRefs& live) {
  const double best = saving_of(most_saved(live));
  const RowRefs good =
      rows_where(live, [&](auto* row) { return saving_of(row) >= best - Advice::kWorthwhileGain; });
  const Bytes size = size_of(std::ranges::min(good, {}, size_of));
  const RowRefs sized = rows_where(live, [&](auto* row) { return size_of(row) == size; });
  const double best_there = saving_of(most_saved(sized));
  return std::ranges::min(
      rows_where(sized, [&](auto* row) { return saving_of(row) >= best_there - Advice::kTie; }), {},
      writes_of);
}

/// Drives are sold and rated in powers of 1000.
std::string decimal_bytes(double bytes) {
  constexpr std::array kUnits = {"MB", "GB", "TB", "PB"};
  size_t unit = 0;
  for (bytes /= 1e6; bytes >= 1000 && unit + 1 < kUnits.size(); bytes /= 1000) ++unit;
  return describe_number(bytes) + " " + kUnits.at(unit);
}

double daily_writes(const SimRow* row) {
  return row->dwpd.value_or(0) * static_cast<double>(row->result.cache_size.count);
}

std::string size_reason(const SimRow* choice, const RowRefs& live) {
  const SimRow* largest = std::ranges::max(live, {}, size_of);
  if (size_of(largest) > size_of(choice)) {
    return fmt::format("More flash adds little: the best of any size up to {} saves {}.",
                       format_bytes(size_of(largest)), describe_share(saving_of(most_saved(live))));
  }
  const RowRefs smaller =
      rows_where(live, [&](auto* row) { return size_of(row) < size_of(choice); });
  if (smaller.empty()) {
    return "Only this size was simulated. Give --cache-size a list, such as 2%,5%,10%,20%, to see "
           "where more flash stops paying.";
  }
  const SimRow* next = most_saved(smaller);
  return fmt::format(
      "The saving was still rising at this size, the largest simulated ({} saves {}), so try "
      "larger ones.",
      format_bytes(size_of(next)), describe_share(saving_of(next)));
}

std::string life_reason(const SimRow* choice, const RowRefs& live, const Endurance& endurance) {
  const auto lasts = [](const SimRow* row) {
    return row->life_years.value_or(Endurance::kWarrantyYears) >= Endurance::kWarrantyYears;
  };
  const std::string drive =
      fmt::format("A drive of just this size, rated for {},", describe_endurance(endurance));
  if (lasts(choice)) return drive + " outlasts five years.";
  const std::string text = fmt::format("{} would wear out in {}. ", drive,
                                       describe_years(choice->life_years.value_or(0)));
  const RowRefs lasting =
      rows_where(live, [&](auto* row) { return size_of(row) == size_of(choice) && lasts(row); });
  if (!lasting.empty()) {
    return text + fmt::format("It lasts five with {}, which saves {}.",
                              case_label(most_saved(lasting)->sim_case),
                              describe_share(saving_of(most_saved(lasting))));
  }
  const double affordable = endurance.bytes_for(size_of(choice)) / kWarrantyDays /
                            static_cast<double>(size_of(choice).count);
  return text +
         fmt::format(
             "Buy a larger or tougher one, or simulate --write-budget {:.3g}dwpd to see what "
             "making it last five years costs in disk time.",
             affordable);
}

std::vector<std::vector<std::string>> drive_classes(const SimRow* choice) {
  std::vector<std::vector<std::string>> drives = {
      {"Kind of SSD", "Rating", "Smallest that lasts five years"}};
  for (const auto& [kind, dwpd] : {std::pair("Consumer", 0.3),
                                   {"Read-intensive", 1},
                                   {"Mixed-use", 3},
                                   {"Write-intensive", 10}}) {
    const double capacity =
        std::max(static_cast<double>(size_of(choice).count), daily_writes(choice) / dwpd);
    drives.push_back({kind, describe_number(dwpd) + " DWPD", decimal_bytes(capacity)});
  }
  return drives;
}

std::string serve_flags_for(const SimCase& sim_case) {
  std::string flags = "--policy " + sim_case.policy;
  if (sim_case.budget != BudgetSpec{}) flags += " --write-budget " + format_budget(sim_case.budget);
  if (sim_case.mode != Mode::kWriteThrough)
    flags += fmt::format(" --mode {}", mode_name(sim_case.mode));
  if (sim_case.dram > 0_B) flags += fmt::format(" --dram {}", sim_case.dram.count);
  for (const auto& [key, value] : sim_case.parameters) {
    flags += fmt::format(" --policy-param {}={}", key, value);
  }
  return flags;
}

void explain_choice(Advice& advice, const TraceSummary& trace, const SweepResult& result,
                    const RowRefs& live, const Endurance& endurance) {
  const SimRow* choice = advice.choice;
  advice.headline =
      fmt::format("Buy an SSD with at least {} for the cache", format_bytes(size_of(choice)));
  if (choice->life_years) {
    advice.headline += fmt::format(", rated for {} written or more",
                                   decimal_bytes(daily_writes(choice) * kWarrantyDays));
    advice.drives = drive_classes(choice);
  }
  advice.headline += ".";
  advice.serve_flags = serve_flags_for(choice->sim_case);

  std::string hits =
      fmt::format("It keeps {} of block reads off the disk.", describe_share(hits_of(choice)));
  for (const SimRow& bound : result.bounds) {
    if (size_of(&bound) != size_of(choice)) continue;
    hits += fmt::format(
        " Knowing the future, a cache of this size that stores only what is asked for could keep "
        "{}.",
        describe_share(hits_of(&bound)));
  }
  advice.reasons = {fmt::format("Running {}, it saves {} of the disk's time (modelled).",
                                case_label(choice->sim_case), describe_share(saving_of(choice))),
                    size_reason(choice, live)};
  if (choice->read_hit_ratio) advice.reasons.push_back(hits);
  if (!trace.duration) {
    const double traffic = static_cast<double>((trace.read_bytes + trace.written_bytes).count);
    advice.reasons.push_back(
        fmt::format("The trace has no timestamps, so wear has no daily rate. Each terabyte that "
                    "clients read or write costs {} of flash writes.",
                    decimal_bytes(1e12 * static_cast<double>(writes_of(choice).count) / traffic)));
    return;
  }
  advice.reasons.push_back(fmt::format("It writes {} to flash a day. {}",
                                       decimal_bytes(daily_writes(choice)),
                                       life_reason(choice, live, endurance)));
  if (*trace.duration < std::chrono::hours(24)) {
    advice.reasons.push_back(
        fmt::format("The trace covers {}, and wear is projected as if all day were like it.",
                    describe_seconds(to_seconds(*trace.duration))));
  }
}

}  // namespace

std::string case_label(const SimCase& sim_case) {
  if (sim_case.budget == BudgetSpec{}) return sim_case.policy;
  return sim_case.policy + " at " + format_budget(sim_case.budget);
}

std::string describe_endurance(const Endurance& endurance) {
  if (!endurance.total_bytes) return describe_number(endurance.drive_writes_per_day) + " DWPD";
  return decimal_bytes(static_cast<double>(endurance.total_bytes->count)) + " written";
}

Advice advise(const TraceSummary& trace, const SweepResult& result, const Endurance& endurance) {
  RowRefs live;
  for (const SimRow& row : result.rows) {
    if (row.kind == Simulator::Kind::kLive) live.push_back(&row);
  }
  if (live.empty()) {
    return {.headline = "There is nothing to recommend.",
            .reasons = {"Only models were simulated. Add a policy that tenure serve can run."}};
  }
  if (trace.block_reads == 0 && live.front()->sim_case.mode != Mode::kWriteBack) {
    return {
        .headline = "Do not buy a read cache for this trace.",
        .reasons = {"It has no reads. Write-back can still save the disk's time: simulate --mode "
                    "write-back."}};
  }
  if (saving_of(most_saved(live)) < Advice::kLeastUseful) {
    return {
        .headline = "Do not buy a cache of these sizes for this trace.",
        .reasons = {fmt::format("The best case saves {} of the disk's time (modelled). A larger "
                                "cache helps only if the trace uses blocks again.",
                                describe_share(saving_of(most_saved(live))))}};
  }
  Advice advice{.choice = choose_row(live)};
  explain_choice(advice, trace, result, live, endurance);
  return advice;
}

}  // namespace tenure
