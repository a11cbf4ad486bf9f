#include <fmt/core.h>

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>
#include <charconv>
#include <map>

#include "base/block_key.h"
#include "config/text_file.h"
#include "config/values.h"
#include "replay/offline/demand.h"
#include "replay/trace/fields.h"
#include "replay/trace/numbers.h"

namespace tenure {
namespace {

constexpr Bytes kMaxDemandTableSize = 128_MiB;
constexpr size_t kMaxTitleLines = 20;

bool names_one_of(std::string_view field, std::initializer_list<std::string_view> words) {
  return std::ranges::find(words, normalized(field)) != words.end();
}

/// The places of the columns. A table has either `node` and `probability`, or `node_columns`.
struct DemandColumns {
  char separator = ',';
  size_t width = 0;
  std::optional<size_t> file;
  std::optional<size_t> offset;
  std::optional<size_t> volume;
  std::optional<size_t> node;
  std::optional<size_t> probability;
  std::vector<size_t> node_columns;
};

/// The member that a heading stands for, or null for the name of a node.
std::optional<size_t>* demand_column(DemandColumns& columns, std::string_view heading) {
  if (names_one_of(heading, {"file", "extent", "object", "content"})) return &columns.file;
  if (names_one_of(heading, {"offset"})) return &columns.offset;
  if (names_one_of(heading, {"volume"})) return &columns.volume;
  if (names_one_of(heading, {"node", "cache"})) return &columns.node;
  if (names_one_of(heading, {"probability", "prob", "p"})) return &columns.probability;
  return nullptr;
}

/// Nothing if the line is not the header, as a title is not.
std::optional<DemandColumns> parse_demand_header(std::string_view line, Fields& fields) {
  for (const char separator : {',', ';', '\t', '|'}) {
    split_fields(line, separator, fields);
    DemandColumns columns{.separator = separator, .width = fields.size()};
    for (size_t index = 0; index < fields.size(); ++index) {
      if (std::optional<size_t>* column = demand_column(columns, fields[index])) {
        if (*column) throw BadRow(fmt::format("{} repeats a column", quote_field(fields[index])));
        *column = index;
      } else if (!names_one_of(fields[index], {"", "total", "sum"})) {
        columns.node_columns.push_back(index);
      }
    }
    if (!columns.file && !columns.offset) continue;
    if (columns.node && columns.probability) {
      columns.node_columns.clear();
      return columns;
    }
    if (columns.node) throw BadRow("a table with a node column needs a probability column too");
    if (columns.probability) columns.node_columns = {*columns.probability};
    if (!columns.node_columns.empty()) return columns;
  }
  return std::nullopt;
}

double parse_probability(std::string_view field) {
  if (field.empty()) return 0;
  std::string text(field);
  const bool percent = text.ends_with('%');
  if (percent) text.erase(text.find_last_not_of("% \xc2\xa0") + 1);
  std::ranges::replace(text, ',', '.');
  double value = 0;
  const auto [rest, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (percent) value /= 100;
  if (error != std::errc() || rest != text.data() + text.size() || !(value >= 0 && value <= 1)) {
    throw BadRow(fmt::format("{} is not a probability, such as 0.25 or 25%", quote_field(field)));
  }
  return value;
}

std::string demand_name(std::string_view field) {
  return boost::replace_all_copy(std::string(field), "\"\"", "\"");
}

class DemandTableReader {
 public:
  DemandTableReader(DemandColumns columns, const Fields& header, Bytes extent_size)
      : columns_(std::move(columns)), header_(header), extent_size_(extent_size) {
    for (const size_t column : columns_.node_columns) {
      const size_t expected = nodes_.size();
      if (node_number(header[column]) != expected) {
        throw BadRow(fmt::format("node {} has two columns", quote_field(header[column])));
      }
    }
  }

  void read_row(std::string_view line) {
    split_fields(line, columns_.separator, fields_);
    if (fields_.empty() || fields_ == header_) return;
    if (fields_.size() > columns_.width) {
      throw BadRow(
          fmt::format("it has {} fields, but the header has {}", fields_.size(), columns_.width));
    }
    fields_.resize(columns_.width);
    const std::string_view label = fields_[columns_.file.value_or(columns_.offset.value_or(0))];
    if (names_one_of(label, {"total", "sum"})) return;
    const size_t file = file_number(label);
    if (columns_.node) {
      set(file, node_number(fields_[*columns_.node]), fields_[*columns_.probability]);
    }
    for (size_t node = 0; node < columns_.node_columns.size(); ++node) {
      set(file, node, fields_[columns_.node_columns[node]]);
    }
  }

  Demand finish(const std::string& origin) {
    if (files_.empty()) throw Failure(origin + " has no rows below its header");
    FileNodeTable probability(files_.size(), nodes_.size());
    for (size_t file = 0; file < files_.size(); ++file) {
      for (size_t node = 0; node < cells_[file].size(); ++node) {
        probability[file][node] = cells_[file][node].value_or(0);
      }
    }
    return {.nodes = std::move(nodes_),
            .files = std::move(files_),
            .probability = std::move(probability)};
  }

 private:
  size_t node_number(std::string_view field) {
    if (field.empty()) throw BadRow("it names no node");
    const auto [entry, added] = node_numbers_.try_emplace(normalized(field), nodes_.size());
    if (added) nodes_.push_back(demand_name(field));
    require_demand_fits("too large", files_.size(), nodes_.size());
    return entry->second;
  }

  [[nodiscard]] std::optional<Offset> file_offset(std::string_view label) const {
    if (columns_.offset) {
      const std::string_view field = fields_[*columns_.offset];
      const std::optional<uint64_t> plain = to_whole_number(field);
      const Bytes start = plain ? Bytes{*plain} : parse_size(field);
      if (start % extent_size_ != 0_B || start >= BlockKey::kMaxVolumeSize) {
        throw BadRow(fmt::format("offset {} is not a multiple of --extent-size below 64 PiB",
                                 quote_field(field)));
      }
      return Offset{start.count};
    }
    const std::optional<uint64_t> number = to_whole_number(label);
    if (!number || *number >= BlockKey::kMaxVolumeSize / extent_size_) return std::nullopt;
    return Offset{(extent_size_ * *number).count};
  }

  size_t file_number(std::string_view label) {
    if (label.empty()) throw BadRow("it names no file");
    const uint64_t volume = columns_.volume ? whole_field(fields_[*columns_.volume], "volume") : 0;
    if (volume >= kMaxVolumes) throw BadRow(fmt::format("volumes are below {}", kMaxVolumes));
    Demand::File file{.name = demand_name(label),
                      .volume = static_cast<uint32_t>(volume),
                      .offset = file_offset(label)};
    const std::string key = file.offset ? fmt::format("{} at {}", volume, file.offset->value)
                                        : fmt::format("{} named {}", volume, file.name);
    const auto [entry, added] = file_numbers_.try_emplace(key, files_.size());
    if (added) {
      files_.push_back(std::move(file));
      cells_.emplace_back();
      require_demand_fits("too large", files_.size(), nodes_.size());
    }
    return entry->second;
  }

  void set(size_t file, size_t node, std::string_view field) {
    std::vector<std::optional<double>>& row = cells_[file];
    if (node >= row.size()) row.resize(nodes_.size());
    if (row[node]) {
      throw BadRow(fmt::format("file {} at node {} was given before",
                               quote_field(files_[file].name), quote_field(nodes_[node])));
    }
    row[node] = parse_probability(field);
  }

  DemandColumns columns_;
  Fields header_;
  Bytes extent_size_;
  Fields fields_;
  std::vector<std::string> nodes_;
  std::vector<Demand::File> files_;
  std::map<std::string, size_t> node_numbers_;
  std::map<std::string, size_t> file_numbers_;
  std::vector<std::vector<std::optional<double>>> cells_;
};

}  // namespace

Demand parse_demand_table(std::string_view text, const std::string& origin, Bytes extent_size) {
  std::optional<DemandTableReader> reader;
  size_t title_lines = 0;
  for (uint64_t number = 1; !text.empty() && title_lines <= kMaxTitleLines; ++number) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (line.starts_with("# ") || line.find_first_not_of(" \t#") == std::string_view::npos)
      continue;
    try {
      if (reader) {
        reader->read_row(line);
        continue;
      }
      Fields header;
      if (std::optional<DemandColumns> columns = parse_demand_header(line, header)) {
        reader.emplace(std::move(*columns), header, extent_size);
      } else {
        ++title_lines;
      }
    } catch (const Failure& error) {
      throw Failure(fmt::format("{} line {}: {}", origin, number, error.what()));
    }
  }
  if (!reader) {
    throw Failure(
        origin +
        " has no header. Start it with \"file,NODE,NODE,...\" for a column for each node, "
        "or with \"file,node,probability\"");
  }
  return reader->finish(origin);
}

Demand read_demand_table(const std::string& path, Bytes extent_size) {
  return parse_demand_table(read_text_file(path, kMaxDemandTableSize), path, extent_size);
}

}  // namespace tenure
