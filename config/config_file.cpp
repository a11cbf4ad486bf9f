#include "config/config_file.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "base/result.h"
#include "config/text_file.h"
#include "config/toml.h"
#include "config/values.h"

namespace tenure {
namespace {

struct TomlEntry {
  std::string key;
  const toml::node* node;
  toml::source_position position;
};

/// A table keeps its keys sorted, but the order of volumes and of errors is the file's.
std::vector<TomlEntry> in_file_order(const toml::table& table) {
  std::vector<TomlEntry> entries;
  for (const auto& [key, node] : table) {
    entries.push_back({std::string(key.str()), &node, key.source().begin});
  }
  std::ranges::sort(entries, [](const auto& a, const auto& b) { return a.position < b.position; });
  return entries;
}

std::string scalar_text(const toml::node& node) {
  if (const auto* text = node.as_string()) {
    if (text->get().find('\0') != std::string::npos) throw UsageError("it holds a NUL character");
    return text->get();
  }
  if (const auto* integer = node.as_integer()) return fmt::to_string(integer->get());
  if (const auto* number = node.as_floating_point()) return fmt::to_string(number->get());
  if (const auto* boolean = node.as_boolean()) return boolean->get() ? "true" : "false";
  throw UsageError("it takes one string, number, true or false");
}

std::vector<std::string> scalar_texts(const toml::node& node) {
  if (!node.is_array()) return {scalar_text(node)};
  std::vector<std::string> texts;
  for (const toml::node& element : *node.as_array()) texts.push_back(scalar_text(element));
  return texts;
}

const SettingSpec* find_spec(std::string_view key) {
  const auto specs = setting_specs();
  const auto found = std::ranges::find(specs, normalized(key), &SettingSpec::key);
  return found == specs.end() ? nullptr : &*found;
}

class ConfigReader {
 public:
  ConfigReader(const std::string& path, const std::vector<std::string>& parameter_names)
      : path_(path), parameter_names_(parameter_names.begin(), parameter_names.end()) {}

  Settings read(const toml::table& root) {
    try {
      for (const TomlEntry& entry : in_file_order(root)) read_setting(entry);
    } catch (const UsageError& error) {
      throw UsageError(fmt::format("{}, line {}: {}", path_, line_, error.what()));
    }
    return std::move(settings_);
  }

 private:
  void read_setting(const TomlEntry& entry) {
    line_ = entry.position.line;
    const SettingSpec* spec = find_spec(entry.key);
    if (spec == nullptr) {
      std::vector<std::string_view> keys;
      for (const SettingSpec& known : setting_specs()) keys.push_back(known.key);
      refuse_key(entry.key, keys);
    }
    if (!seen_.insert(spec->key).second) {
      throw UsageError(fmt::format("'{}' is set twice; remove one", spec->key));
    }
    try {
      read_values(*spec, *entry.node);
    } catch (const UsageError& error) {
      throw UsageError(fmt::format("{}: {}", spec->key, error.what()));
    }
  }

  void read_values(const SettingSpec& spec, const toml::node& node) {
    if (!spec.repeatable()) {
      apply(spec, scalar_text(node));
    } else if (node.is_table()) {
      read_pairs(spec, *node.as_table(), "");
    } else {
      for (const std::string& text : scalar_texts(node)) apply(spec, text);
    }
  }

  /// A table stands for the values KEY=VALUE.
  void read_pairs(const SettingSpec& spec, const toml::table& table, const std::string& prefix) {
    for (const TomlEntry& entry : in_file_order(table)) {
      line_ = entry.position.line;
      if (prefix.empty() && find_spec(entry.key) != nullptr && !entry.node->is_table()) {
        throw UsageError(fmt::format("the setting '{}' is inside this table; move it above [{}]",
                                     entry.key, spec.key));
      }
      if (entry.node->is_table()) {
        read_pairs(spec, *entry.node->as_table(), prefix + entry.key + ".");
      } else {
        apply(spec,
              fmt::format("{}{}={}", prefix, entry.key, fmt::join(scalar_texts(*entry.node), ",")));
      }
    }
  }

  void apply(const SettingSpec& spec, const std::string& text) {
    const std::string folder = std::filesystem::path(path_).parent_path();
    if (spec.key != "policy-param") return spec.apply(settings_, {text, folder});
    const std::string key = text.substr(0, text.find('='));
    const auto known = std::ranges::find(parameter_names_, normalized(key), normalized);
    if (known == parameter_names_.end()) refuse_key(key, parameter_names_);
    spec.apply(settings_, {std::string(*known) + text.substr(key.size()), folder});
  }

  [[noreturn]] static void refuse_key(const std::string& key,
                                      std::span<const std::string_view> keys) {
    const std::string hint =
        keys.empty() ? "" : fmt::format("; did you mean '{}'?", nearest(key, keys));
    throw UsageError(fmt::format("unknown key '{}'{}", key, hint));
  }

  const std::string& path_;
  std::vector<std::string_view> parameter_names_;
  std::set<std::string_view> seen_;
  uint32_t line_ = 0;
  Settings settings_;
};

/// The parser recurses once for each part of a dotted key, and would run out of stack.
void refuse_long_lines(std::string_view text, const std::string& path) {
  constexpr size_t kLongestLine = 8192;
  for (size_t line = 1; !text.empty(); ++line) {
    const size_t length = std::min(text.find('\n'), text.size());
    if (length > kLongestLine) {
      throw UsageError(
          fmt::format("{}, line {}: it is longer than {} bytes", path, line, kLongestLine));
    }
    text.remove_prefix(std::min(length + 1, text.size()));
  }
}

}  // namespace

Settings parse_config(std::string_view text, const std::string& path,
                      const std::vector<std::string>& parameter_names) {
  refuse_long_lines(text, path);
  try {
    return ConfigReader(path, parameter_names).read(toml::parse(text));
  } catch (const toml::parse_error& error) {
    const bool encoding = error.description().find("utf-8") != std::string_view::npos;
    throw UsageError(
        fmt::format("{}, line {}: {}. {}", path, error.source().begin.line, error.description(),
                    encoding ? "Save the file as UTF-8"
                             : "Write each key once, with text in quotes: dram = \"1GiB\""));
  }
}

Settings load_config(const std::string& path, const std::vector<std::string>& parameter_names) {
  return parse_config(read_text_file(path, kMaxConfigFileSize), path, parameter_names);
}

}  // namespace tenure
