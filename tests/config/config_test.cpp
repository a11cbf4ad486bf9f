#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <sstream>

#include "base/random.h"
#include "base/result.h"
#include "config/config_file.h"
#include "config/text_file.h"
#include "config/values.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using BudgetKind = BudgetSpec::Kind;

Settings parsed(const std::string& text) {
  return parse_config(text, "/etc/tenure/a.toml",
                      {"dare.delta", "dare.damage", "tenure.copy_forward"});
}

std::string complaint_about(const std::string& text) {
  try {
    parsed(text);
  } catch (const UsageError& error) {
    return error.what();
  }
  return "accepted";
}

void give_flag(Settings& settings, std::string_view key, const std::vector<std::string>& values) {
  apply_flag(settings, *std::ranges::find(setting_specs(), key, &SettingSpec::key), values);
}

TEST(Values, Sizes) {
  EXPECT_EQ(parse_size("4096"), 4_KiB);
  EXPECT_EQ(parse_size("40MiB"), 40_MiB);
  EXPECT_EQ(parse_size(" 1.5 gib "), 1536_MiB);
  EXPECT_EQ(parse_size("2G"), 2_GiB);
  EXPECT_EQ(parse_size("600TB").count, 600'000'000'000'000U);
  for (const char* bad :
       {"", "MiB", "-1", "1,5GiB", "1 000", "4MiBs", "nan", "inf", "1e30", "0x10"}) {
    EXPECT_THROW(parse_size(bad), UsageError) << bad;
  }
}

TEST(Values, BoundedCounts) {
  EXPECT_EQ(parse_count_up_to("1", 8), 1U);
  EXPECT_EQ(parse_count_up_to("8", 8), 8U);
  for (const char* bad : {"0", "9", "-1", "1.5"}) {
    EXPECT_THROW(parse_count_up_to(bad, 8), UsageError) << bad;
  }
}

TEST(Values, Durations) {
  EXPECT_EQ(parse_duration("250ms"), 250ms);
  EXPECT_EQ(parse_duration("1.5H"), 90min);
  EXPECT_EQ(parse_duration("5m"), 5min);
  EXPECT_EQ(parse_duration("0"), 0s);
  for (const char* bad : {"", "30", "-1s", "1000y", "5 parsecs"}) {
    EXPECT_THROW(parse_duration(bad), UsageError) << bad;
  }
}

TEST(Values, Budgets) {
  EXPECT_EQ(parse_budget("1.5DWPD"), (BudgetSpec{BudgetKind::kDriveWritesPerDay, 1.5}));
  EXPECT_EQ(parse_budget("20MiB/s"), (BudgetSpec{BudgetKind::kBytesPerSecond, 20 << 20}));
  EXPECT_EQ(parse_budget("600TB/5y"),
            (BudgetSpec{BudgetKind::kBytesPerSecond, 600e12 / (5 * 365 * 86400)}));
  EXPECT_EQ(parse_budget("86400 B / day"), (BudgetSpec{BudgetKind::kBytesPerSecond, 1}));
  EXPECT_EQ(parse_budget("30%"), (BudgetSpec{BudgetKind::kShareOfTraffic, 0.3}));
  EXPECT_EQ(parse_budget("unlimited"), BudgetSpec{});
  for (const char* bad :
       {"", "5", "20MiB", "20MiB/", "/s", "1MiB/0s", "-1dwpd", "nan%", "1e300PB/ns"}) {
    EXPECT_THROW(parse_budget(bad), UsageError) << bad;
  }
}

TEST(Values, BudgetsSurviveBeingPrinted) {
  Random random(1);
  for (int i = 0; i < 1000; ++i) {
    const BudgetSpec budget{static_cast<BudgetKind>(1 + random.below(3)),
                            std::pow(10, random.fraction() * 18 - 6)};
    const BudgetSpec back = parse_budget(format_budget(budget));
    EXPECT_EQ(back.kind, budget.kind);
    EXPECT_NEAR(back.amount / budget.amount, 1, 1e-5) << format_budget(budget);
  }
}

TEST(Values, Addresses) {
  for (const char* good : {"unix:/run/a:b", "127.0.0.1:10809", "[::1]:0", "localhost:65535"}) {
    EXPECT_EQ(to_string(parse_socket_address(good)), good);
  }
  for (const char* bad :
       {"", "unix:", "/run/a", "10809", ":10809", "host:", "host:65536", "nbd://host:1"}) {
    EXPECT_THROW(parse_socket_address(bad), UsageError) << bad;
  }
}

TEST(Settings, VolumesGetUniqueSafeNames) {
  Settings settings;
  give_flag(settings, "backing",
            {"/dev/sdb", "/a/sdb", "logs=/x=y", "./a=b c", "nbd://host/rbd", "nbd://host",
             "nbd+unix:///?socket=/run/s"});
  std::vector<std::string> names;
  for (const BackingSetting& backing : settings.backings) names.push_back(backing.name);
  EXPECT_THAT(names, ElementsAre("sdb", "sdb-2", "logs", "a_b_c", "rbd", "disk", "disk-2"));
  EXPECT_EQ(settings.backings[2].location, "/x=y");
  for (const char* bad : {"..=/a", "=/a", "a b=/a", "a=", ""}) {
    EXPECT_THROW(give_flag(settings, "backing", {bad}), UsageError) << bad;
  }
  EXPECT_THROW(give_flag(settings, "backing", {"a=/1", "a=/2"}), UsageError);
  EXPECT_THROW(give_flag(settings, "backing", std::vector<std::string>(65, "/a")), UsageError);
}

TEST(Settings, FlagsReplaceListsButMergeParameters) {
  Settings settings = parsed(R"(
    backing = ["/a", "/b"]
    nbd = "unix:/s"
    [policy-param]
    dare.delta = 0.4
    dare.damage = [0, 1.5]
    tenure = { copy-forward = false })");
  give_flag(settings, "backing", {"/c"});
  give_flag(settings, "nbd", {});
  give_flag(settings, "policy-param", {"dare.delta=0.2"});
  EXPECT_THAT(settings.backings, ElementsAre(BackingSetting{"c", "/c"}));
  EXPECT_EQ(settings.nbd.size(), 1U);
  const std::map<std::string, std::string> expected = {
      {"dare.delta", "0.2"}, {"dare.damage", "0,1.5"}, {"tenure.copy_forward", "false"}};
  EXPECT_EQ(settings.policy_parameters, expected);
}

TEST(ConfigFile, RelativePathsStartAtItsFolderAndTablesKeepTheirOrder) {
  const Settings settings =
      parsed("cache = 'ssd'\nnbd = 'unix:s'\n[backing]\nz = 'disk'\na = 'nbd://h'");
  EXPECT_EQ(settings.caches, std::vector<std::string>{"/etc/tenure/ssd"});
  EXPECT_EQ(settings.nbd.at(0).path, "/etc/tenure/s");
  EXPECT_THAT(settings.backings,
              ElementsAre(BackingSetting{"z", "/etc/tenure/disk"}, BackingSetting{"a", "nbd://h"}));
}

TEST(ConfigFile, MistakesGetTheirLineAndAFix) {
  const auto says = [](const char* first, const char* second) {
    return AllOf(HasSubstr(first), HasSubstr(second));
  };
  EXPECT_THAT(complaint_about("\n\nbakcing = 'a'"), says("line 3", "did you mean 'backing'"));
  EXPECT_THAT(complaint_about("budget = '1dwpd'"), says("line 1", "'write-budget'"));
  EXPECT_THAT(complaint_about("[policy-param]\n\ndare.delt = 1"), says("line 3", "'dare.delta'"));
  EXPECT_THAT(complaint_about("[policy-param]\nmode = 'x'"), says("line 2", "move it above"));
  EXPECT_THAT(complaint_about("[backing]\na = 'a'\nmode = 'x'"), says("line 3", "move it above"));
  EXPECT_THAT(complaint_about("\n'é' = 1"), says("line 2", "unknown key 'é'"));
  EXPECT_THAT(complaint_about("mode = ü"), says("line 1", "in quotes"));
  EXPECT_THAT(complaint_about("[=]"), says("line 1", "key"));
  EXPECT_THAT(complaint_about("\ndram = 1GiB"), says("line 2", "in quotes"));
  EXPECT_THAT(complaint_about("dram = 'lots'"), says("line 1: dram", "40MiB"));
  EXPECT_THAT(complaint_about("control = ['a']"), says("control", "one string"));
  EXPECT_THAT(complaint_about("state-dir = 'a'\nstate_dir = 'b'"), says("line 2", "twice"));
  EXPECT_THAT(complaint_about("max-dirty-share = 60"), says("line 1", "60%"));
  EXPECT_THAT(complaint_about("cache = \"a\\u0000b\""), says("line 1", "NUL"));
  EXPECT_THAT(complaint_about("\ncache = '\xe9t\xe9'"), says("line 2", "UTF-8"));
  EXPECT_THAT(complaint_about(std::string(100000, 'a')), says("line 1", "longer than"));
}

TEST(ConfigFile, ReadsTheSameHoweverItWasSaved) {
  const auto wide = [](std::u16string_view text, bool big_endian) {
    std::string bytes;
    for (const char16_t unit : text) {
      bytes += static_cast<char>(big_endian ? unit >> 8U : unit);
      bytes += static_cast<char>(big_endian ? unit : unit >> 8U);
    }
    return bytes;
  };
  const Settings clean = parsed("cache = '/é'\nmode = 'write-back'\n");
  for (const std::string& saved : {
           std::string("\xef\xbb\xbf"
                       "cache = '/é'\r\n\r\nmode = 'write-back'"),
           std::string("Cache = '/é'\rMODE = ' Write_Back '\r"),
           wide(u"\ufeffcache = '/é'\r\nmode = 'write-back'", false),
           wide(u"\ufeffcache = '/é'\r\nmode = 'write-back'", true),
           wide(u"cache = '/é'\nmode = 'write-back'", false),
       }) {
    EXPECT_EQ(parsed(decode_text(saved, "a")), clean);
  }
  EXPECT_THROW(decode_text(wide(u"\ufeffa", false) + "b", "a"), Failure);
}

TEST(ConfigFile, UnreadableAndEndlessFilesAreRefused) {
  for (const char* path : {"/", "/nonexistent/a.toml", "/dev/zero"}) {
    EXPECT_THROW(load_config(path, {}), Failure) << path;
  }
}

TEST(ConfigFile, TheExampleAndTheManualCoverEverySetting) {
  const std::string example = read_text_file(TENURE_SOURCE_DIR "/config/example.toml", 1_MiB);
  const std::string manual =
      read_text_file(TENURE_SOURCE_DIR "/docs/reference/configuration.md", 1_MiB);
  std::string enabled;
  std::istringstream lines(example);
  for (std::string line; std::getline(lines, line);) {
    const bool setting = line.find(" = ") != std::string::npos || line.starts_with("# [");
    enabled += "\n" + line.substr(setting ? line.find_first_not_of("# ") : 0);
  }
  EXPECT_EQ(parsed(example).backings.size(), 1U);
  EXPECT_EQ(parsed(enabled).policy_parameters.size(), 1U);
  for (const SettingSpec& spec : setting_specs()) {
    const std::string key(spec.key);
    EXPECT_THAT(enabled,
                testing::AnyOf(HasSubstr("\n" + key + " = "), HasSubstr("\n[" + key + "]")));
    EXPECT_THAT(manual, HasSubstr("| `" + key + "` |"));
  }
}

}  // namespace
}  // namespace tenure
