#include "daemon/commands/readable.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <chrono>
#include <nlohmann/json.hpp>

#include "base/result.h"
#include "base/text.h"
#include "daemon/monitoring/drive_warnings.h"
#include "replay/describe.h"

namespace tenure {
namespace {

using Fields = nlohmann::ordered_json;

std::string text_at(const Fields& fields, const char* name) { return fields.at(name); }
uint64_t count_at(const Fields& fields, const char* name) { return fields.at(name); }
double number_at(const Fields& fields, const char* name) { return fields.at(name); }
std::string size_at(const Fields& fields, const char* name) {
  return format_bytes({count_at(fields, name)});
}
bool has_value(const Fields& fields, const char* name) {
  return fields.contains(name) && !fields.at(name).is_null();
}

std::string rough_time(double seconds) {
  constexpr std::array<std::pair<double, const char*>, 4> kSteps = {
      {{365 * 86400, "years"}, {86400, "days"}, {3600, "hours"}, {60, "minutes"}}};
  for (const auto& [length, name] : kSteps) {
    if (seconds >= 2 * length) return fmt::format("{:.1f} {}", seconds / length, name);
  }
  return fmt::format("{:.1f} s", seconds);
}

template <typename... Args>
void print_row(std::string_view label, fmt::format_string<Args...> format, Args&&... args) {
  fmt::print("{:<14}{}\n", label, fmt::format(format, std::forward<Args>(args)...));
}

void print_ranges(const Fields& ranges) {
  constexpr size_t kMostShown = 50;
  for (size_t i = 0; i < std::min(ranges.size(), kMostShown); ++i) {
    fmt::print("  {}: offset {}, length {}\n", text_at(ranges[i], "volume"),
               count_at(ranges[i], "offset"), count_at(ranges[i], "length"));
  }
  if (ranges.size() > kMostShown)
    fmt::print("  and {} more ranges, which --json lists\n", ranges.size() - kMostShown);
}

std::string hit_summary(const Fields& traffic) {
  if (!has_value(traffic, "read_hit_ratio")) return "no reads yet";
  return fmt::format("{} read, {:.1f}% hits", size_at(traffic, "read_bytes"),
                     100 * number_at(traffic, "read_hit_ratio"));
}

std::string disk_time_summary(const Fields& work) {
  return describe_disk_time(
      {number_at(work, "disk_seconds"), number_at(work, "bare_disk_seconds")});
}

std::string disk_cost_summary(const Fields& cost) {
  const std::chrono::duration<double> latency(number_at(cost, "latency_seconds"));
  return fmt::format("{} ({})",
                     describe_disk_cost({std::chrono::round<Duration>(latency),
                                         number_at(cost, "bytes_per_second"),
                                         Bytes{count_at(cost, "read_ahead_bytes")}}),
                     text_at(cost, "source"));
}

void print_wear(const Fields& status) {
  const Fields& by_cause = status.at("flash_bytes_written_by_cause");
  print_row("Flash writes", "{}: {} fills, {} client writes, {} copy-forward, {} metadata",
            size_at(status, "flash_bytes_written"), size_at(by_cause, "fill"),
            size_at(by_cause, "client_write"), size_at(by_cause, "copy_forward"),
            size_at(by_cause, "metadata"));
  print_row("Wear", "{} erasures, EPBPD {:.2f}, FUE {}; {} written since the format",
            count_at(status, "erasures"), number_at(status, "epbpd"),
            has_value(status, "fue") ? fmt::format("{:.2f}", number_at(status, "fue")) : "-",
            size_at(status, "lifetime_flash_bytes_written"));
  if (has_value(status, "budget")) {
    const Fields& budget = status.at("budget");
    const int64_t balance = budget.at("balance_bytes");
    print_row("Write budget", "{}: {} earned, {} spent, {} {}", text_at(status, "write_budget"),
              size_at(budget, "earned_bytes"), size_at(budget, "spent_bytes"),
              format_bytes({static_cast<uint64_t>(std::abs(balance))}),
              balance < 0 ? "overdrawn" : "in hand");
  } else {
    print_row("Write budget", "unlimited");
  }
  if (has_value(status, "projected_life")) {
    const Fields& life = status.at("projected_life");
    print_row("SSD life", "{} at this rate (modelled; endurance: {})",
              rough_time(number_at(life, "seconds")), text_at(life, "basis"));
  }
}

void print_nvme(const Fields& nvme) {
  print_row("NVMe", "{}, serial {}, firmware {}", text_at(nvme, "model"), text_at(nvme, "serial"),
            text_at(nvme, "firmware"));
  if (has_value(nvme, "write_granularity_bytes"))
    print_row("", "write granularity {}", size_at(nvme, "write_granularity_bytes"));
  if (!has_value(nvme, "percentage_used")) return print_row("", "its health log cannot be read");
  print_row("", "{}% used, {}% spare, {} written, {} media errors",
            count_at(nvme, "percentage_used"), count_at(nvme, "available_spare_percent"),
            size_at(nvme, "host_written_bytes"), count_at(nvme, "media_errors"));
  if (has_value(nvme, "temperature_celsius"))
    print_row("", "temperature {} C", number_at(nvme, "temperature_celsius"));
  if (has_value(nvme, "write_amplification"))
    print_row("", "write amplification {:.2f}", number_at(nvme, "write_amplification"));
  for (const DriveWarning& warning : drive_warnings(nvme.at("critical_warning").get<uint8_t>()))
    print_row("", "CRITICAL WARNING {}", warning.name);
}

void print_condition(std::string_view label, const Fields& part) {
  // A daemon of an earlier version may still be running.
  std::string state = part.value("state", part.value("cache_failed", false) ? "failed" : "healthy");
  if (state != "healthy") std::ranges::transform(state, state.begin(), ::toupper);
  print_row(label, "{}", state);
  for (const Fields& problem : part.value("problems", Fields::array())) {
    print_row("", "- {}", problem.get<std::string>());
  }
}

std::string options_summary(const Fields& volume) {
  std::string text = volume.at("read_only") ? "read-only" : text_at(volume, "mode");
  if (number_at(volume, "min_share") > 0 || number_at(volume, "max_share") < 1)
    text += fmt::format(", {:g}% to {:g}% of the cache", 100 * number_at(volume, "min_share"),
                        100 * number_at(volume, "max_share"));
  return text;
}

void print_volume(const Fields& volume) {
  fmt::print("\n");
  print_row("Volume", "{} on {}, {}", text_at(volume, "name"), text_at(volume, "backing"),
            size_at(volume, "size_bytes"));
  if (volume.contains("mode")) print_row("", "{}", options_summary(volume));
  if (has_value(volume, "block_device"))
    print_row("", "served as {}", text_at(volume, "block_device"));
  print_row("", "{} cached, {} dirty; {}; {} written", size_at(volume, "cached_bytes"),
            size_at(volume, "dirty_bytes"), hit_summary(volume), size_at(volume, "written_bytes"));
  if (volume.contains("disk_cost")) {
    print_row("", "disk time: {}", disk_time_summary(volume));
    print_row("", "disk cost: {}", disk_cost_summary(volume.at("disk_cost")));
  }
  if (!volume.value("problems", Fields::array()).empty()) print_condition("", volume);
}

void print_ssds(const Fields& status) {
  if (status.value("shards", 1) > 1 || status.value("threads", 1) > 1)
    print_row("Shards", "{} on {} threads", count_at(status, "shards"),
              count_at(status, "threads"));
  if (status.value("ssds", Fields::array()).size() < 2) return;
  for (const Fields& ssd : status.at("ssds")) {
    std::string state = text_at(ssd, "state");
    std::ranges::replace(state, '_', ' ');
    print_row("SSD", "{}: {}, member {}{}, {:.0f}% of the stripes, {} written since the format",
              text_at(ssd, "path"), state, count_at(ssd, "member"),
              status.at("mirrored") ? " (mirrored)" : "", 100 * number_at(ssd, "share"),
              size_at(ssd, "lifetime_flash_bytes_written"));
    if (has_value(ssd, "nvme")) print_nvme(ssd.at("nvme"));
  }
}

void print_status(const Fields& status) {
  print_row("Cache", "{}, {} in containers of {}, id {}", text_at(status, "cache"),
            size_at(status, "cache_bytes"), size_at(status, "container_bytes"),
            text_at(status, "cache_id"));
  print_condition("State", status);
  // A daemon that has run since before an upgrade may not have it.
  if (status.contains("disk_seconds")) print_row("Disk time", "{}", disk_time_summary(status));
  print_row("Up", "{}, after {}", rough_time(number_at(status, "uptime_seconds")),
            status.at("recovery").at("clean_stop") ? "a clean start" : "recovery from a crash");
  print_row("Mode", "{}", text_at(status, "mode"));
  print_row("Policy", "{}", text_at(status, "policy"));
  for (const Fields& address : status.at("nbd")) print_row("NBD", "{}", address.get<std::string>());
  print_row(
      "Cached", "{} ({:.1f}%)", size_at(status, "cached_bytes"),
      100 * number_at(status, "cached_bytes") / std::max(1.0, number_at(status, "cache_bytes")));
  if (const uint64_t retired = status.at("containers").value("retired", 0U); retired > 0)
    print_row("Worn zones", "{}, which the cache does without", retired);
  print_row("Dirty", "{}{}", size_at(status, "dirty_bytes"),
            count_at(status, "dirty_bytes") == 0
                ? ""
                : ", at most " + rough_time(number_at(status, "dirty_age_seconds")) + " old");
  if (count_at(status, "dram_bytes") > 0)
    print_row("DRAM tier", "{} of {}", size_at(status, "dram_used_bytes"),
              size_at(status, "dram_bytes"));
  if (status.contains("read_around") && count_at(status.at("read_around"), "blocks") > 0) {
    const Fields& around = status.at("read_around");
    print_row("Read around", "{} blocks; {} used from RAM, {} stored unread",
              count_at(around, "blocks"), count_at(around, "used_blocks"),
              count_at(around, "stored_blocks"));
  }
  print_row("Traffic", "{}; {} written", hit_summary(status), size_at(status, "written_bytes"));
  print_wear(status);
  print_row("Errors", "{} flash, {} checksum, {} disk, {} seen by clients",
            count_at(status, "flash_io_errors"), count_at(status, "flash_checksum_errors"),
            count_at(status, "disk_errors"), count_at(status, "client_errors"));
  if (has_value(status, "preload")) {
    const Fields& preload = status.at("preload");
    print_row("Preload", "{} of {}, {}", size_at(preload, "loaded_bytes"),
              size_at(preload, "planned_bytes"), preload.at("running") ? "running" : "ended");
  }
  print_ssds(status);
  if (has_value(status, "nvme")) print_nvme(status.at("nvme"));
  for (const Fields& volume : status.at("volumes")) print_volume(volume);
}

void print_notice(const Fields& change) {
  for (const Fields& note : change.value("notes", Fields::array()))
    fmt::print("{}\n", note.get<std::string>());
  if (change.value("config_lines", Fields::array()).empty()) return;
  fmt::print("{}\n", change.at("kept")
                         ? "This outlasts a restart. To have the configuration say so, put into it:"
                         : "A restart undoes this, unless you put into the configuration:");
  for (const Fields& line : change.at("config_lines"))
    fmt::print("  {}\n", line.get<std::string>());
  for (const Fields& note : change.value("config_notes", Fields::array()))
    fmt::print("{}\n", note.get<std::string>());
}

void print_set(const Fields& set) {
  fmt::print("The mode is {} and the write budget is {}.\n", text_at(set, "mode"),
             text_at(set, "write_budget"));
  for (const Fields& volume : set.value("volumes", Fields::array())) {
    if (options_summary(volume) != text_at(set, "mode"))
      fmt::print("Volume {} is {}.\n", text_at(volume, "name"), options_summary(volume));
    if (text_at(volume, "mode") != "write-back" && count_at(volume, "dirty_bytes") > 0) {
      fmt::print("{} of {} is still dirty and is being written out; 'tenure flush' waits for it.\n",
                 size_at(volume, "dirty_bytes"), text_at(volume, "name"));
    }
  }
  print_notice(set);
}

void print_attach(const Fields& volume) {
  fmt::print("{} ({}, {}) is attached{}: {}.\n", text_at(volume, "name"),
             text_at(volume, "backing"), size_at(volume, "size_bytes"),
             has_value(volume, "block_device") ? " as " + text_at(volume, "block_device") : "",
             options_summary(volume));
  print_notice(volume);
}

void print_grow(const Fields& grow) {
  for (const Fields& volume : grow.at("volumes")) {
    if (volume.at("size_bytes") == volume.at("old_size_bytes")) {
      fmt::print("{} has {}, as before.\n", text_at(volume, "name"), size_at(volume, "size_bytes"));
    } else {
      fmt::print("{} has grown from {} to {}.\n", text_at(volume, "name"),
                 size_at(volume, "old_size_bytes"), size_at(volume, "size_bytes"));
    }
  }
  print_notice(grow);
}

void print_replace(const Fields& replace) {
  fmt::print("Cache {} now uses {}, and has {} for data, of which {} is filled.\n",
             text_at(replace, "cache_id"), text_at(replace, "cache"),
             size_at(replace, "cache_bytes"), size_at(replace, "cached_bytes"));
  print_notice(replace);
}

void print_failed(const Fields& outcome) {
  if (outcome.at("failed").empty()) return;
  fmt::print("These ranges could not be written:\n");
  print_ranges(outcome.at("failed"));
}

void print_flush(const Fields& flush) {
  const bool is_clean = count_at(flush, "dirty_bytes") == 0;
  const std::string rest =
      fmt::format("; {} is dirty now", is_clean ? "nothing" : size_at(flush, "dirty_bytes"));
  // The count leaves out the disks that are not there.
  fmt::print("Wrote {} to the disks{}.\n", size_at(flush, "written_bytes"),
             is_clean && flush.contains("error") ? "" : rest);
  print_failed(flush);
}

std::string parting_summary(const Fields& volume) {
  if (!volume.at("detached")) return "is still attached";
  if (!has_value(volume, "dirty_data_may_be_lost")) {
    return "has no record in the state directory. If its cache was in write-back, dirty data may "
           "have been lost; if the daemon had another --state-dir, run this again with that";
  }
  if (!volume.at("dirty_data_may_be_lost")) return "is detached. No dirty data was lost";
  const std::string loss = has_value(volume, "lost_bytes")
                               ? size_at(volume, "lost_bytes") + " of dirty data was lost"
                               : "Dirty data may have been lost";
  return "is detached. " + loss + ": check its filesystem or restore it from a backup";
}

void print_detach(const Fields& detach) {
  for (const Fields& volume : detach.at("volumes")) {
    fmt::print("{} ({}) {}.\n", text_at(volume, "name"), text_at(volume, "backing"),
               parting_summary(volume));
    print_failed(volume);
  }
  for (const Fields& line : detach.value("config_lines", Fields::array()))
    fmt::print("The next start attaches it again, unless the configuration says:\n  {}\n",
               line.get<std::string>());
}

void print_range_list(std::string_view label, const Fields& list, std::string_view meaning) {
  if (count_at(list, "bytes") == 0) return print_row(label, "none");
  print_row(label, "{} ({})", size_at(list, "bytes"), meaning);
  print_ranges(list.at("ranges"));
  if (list.at("truncated")) fmt::print("  and more, beyond the limit of the list\n");
}

void print_check(const Fields& check) {
  for (const Fields& sentence : check.at("unusable_ssds"))
    print_row("SSD", "{}", sentence.get<std::string>());
  print_row("Cache", "{}, id {}, {}", size_at(check, "cache_bytes"), text_at(check, "cache_id"),
            check.at("clean_stop") ? "stopped cleanly" : "not stopped cleanly");
  print_row("Metadata",
            "{} of 2 superblock copies damaged; {} log pages damaged but repairable, {} lost",
            count_at(check, "damaged_superblock_copies"), count_at(check, "repairable_log_pages"),
            count_at(check, "lost_log_pages"));
  bool compared = false;
  for (const Fields& volume : check.at("volumes")) {
    print_row("Volume", "{} ({}), {}: {} cached, {} dirty, {}", text_at(volume, "name"),
              text_at(volume, "identity"), size_at(volume, "size_bytes"),
              size_at(volume, "cached_bytes"), size_at(volume, "dirty_bytes"),
              volume.at("compared") ? "compared with its disk" : "disk not given");
    compared = compared || volume.at("compared");
  }
  print_range_list("Dirty", check.at("dirty"), "only the cache has it");
  print_range_list("Damaged dirty", check.at("damaged_dirty"), "this data is lost");
  print_range_list("Damaged clean", check.at("damaged_clean"), "the disk still has it");
  if (compared) print_range_list("Stale", check.at("stale"), "it differs from the disk");
  if (check.at("sound")) fmt::print("The cache is sound.\n");
}

}  // namespace

void print_document(DocumentKind kind, const std::string& line, bool as_json) {
  constexpr std::array kPrinters = {print_status, print_set,    print_flush, print_detach,
                                    print_check,  print_attach, print_grow,  print_replace};
  const Fields document = Fields::parse(line);
  const bool failed = document.contains("error");
  if (as_json) {
    fmt::print("{}\n", document.dump(2));
  } else if (!failed || document.size() > 1) {
    kPrinters.at(raw(kind))(document);
  }
  if (failed) throw Failure(text_at(document, "error"));
}

}  // namespace tenure
