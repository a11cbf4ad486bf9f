#include <fmt/format.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "base/random.h"
#include "base/result.h"
#include "tests/replay/trace_support.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::AllOf;
using testing::HasSubstr;
using testing::ThrowsMessage;

/// The same made-up requests, in rows of any shape.
std::string rows_like(const std::string& shape, uint64_t count = 60) {
  std::string text;
  for (uint64_t i = 0; i < count; ++i) {
    const uint64_t sector = mix64(i + 1) % 9000000 * 8;
    const uint64_t sectors = 8U << (mix64(i + 100) % 4);
    const uint64_t writes = mix64(i + 200) % 3 == 0 ? 1 : 0;
    text += fmt::format(
        fmt::runtime(shape + "\n"), fmt::arg("sector", sector), fmt::arg("sectors", sectors),
        fmt::arg("offset", sector * 512), fmt::arg("bytes", sectors * 512), fmt::arg("w", writes),
        fmt::arg("r", 1 - writes), fmt::arg("flags", writes + i % 2 * 4),
        fmt::arg("op", writes == 1 ? "W" : "R"), fmt::arg("disk", i % 3), fmt::arg("n", i),
        fmt::arg("t", fmt::format("{}.25", i * 3)), fmt::arg("epoch", 1500000000 + i * 3));
  }
  return text;
}

std::string refusal_of(const std::string& text) {
  try {
    return "none: it was read as " + parse_text(text).summary().format;
  } catch (const UsageError& error) {
    return error.what();
  }
}

TEST(Doubt, TheSuggestedColumnsReadTheTraceRightly) {
  struct Case {
    std::string header;
    std::string shape;
    std::string columns;
  };
  const std::vector<Case> cases = {
      {"", "{t} {disk} {offset} {bytes} {r}", "time_ms,device,offset_bytes,size_bytes,read_bit"},
      {"", "{t} {disk} {sector} {bytes} {r}", "time_ms,device,sector,size_bytes,read_bit"},
      {"", "{t},{disk},{offset},{sectors},{r}", "time_ms,device,offset_bytes,sectors,read_bit"},
      {"", "{disk} {sector} {sectors} {w}", "device,sector,sectors,is_write"},
      {"", "{sector} {sectors} {disk} {w}", "sector,sectors,-,is_write"},
      {"", "{sector} {sectors} {w} {epoch}", "sector,sectors,is_write,time_s"},
      {"", "{epoch} {offset} {bytes} {w}", "time_s,offset_bytes,size_bytes,is_write"},
      {"", "{epoch},{offset},{bytes},{w},1058", "time_s,offset_bytes,size_bytes,is_write,device"},
      {"", "{disk},{offset},{bytes},{op},{t}", "device,offset_bytes,size_bytes,op,time_s"},
      {"", "{disk},{sector},{sectors},{op},{t},x", "device,sector,sectors,op,time_s,-"},
      {"", "{disk},{op},{sector},{sectors},{n}", "device,op,sector,sectors,time_us"},
      {"", "{n},a,{disk},{op},{sector},{sectors},9",
       "time_100ns,device,device,op,sector,sectors,-"},
      {"", "{n}\t{t}\t0.1\t0\t{op}\t{offset}\t{bytes}",
       "-,time_s,-,device,op,offset_bytes,size_bytes"},
      {"", "{op} {sector} {sectors}", "op,sector,sectors"},
      {"", "{sector}\t\t{sectors}\t\t{bytes}\t\t{flags}\t\t{epoch}.1\t\t{epoch}.2",
       "sector,sectors,-,write_bit,time_s,-"},
      {"a;b;c;d\n", "{epoch};{op};{bytes};{offset}", "time_s,op,size_bytes,offset_bytes"},
      {"op,offset,size\n", "{op},{sector},{sectors}", "op,sector,sectors"},
      {"kind,offset,size\n", "{op},{offset},{bytes}", "op,offset_bytes,size_bytes"},
      {"rw,offset,size,length\n", "{w},{offset},{bytes},{bytes}",
       "is_write,offset_bytes,size_bytes,-"},
      {"time (s) op size offset\n", "{epoch} {op} {bytes} {offset}",
       "time_s,op,size_bytes,offset_bytes"}};
  const TraceSummary truth =
      parse_text("op,sector,sectors\n" + rows_like("{op},{sector},{sectors}")).summary();
  for (const Case& sample : cases) {
    SCOPED_TRACE(sample.shape);
    const std::string text = sample.header + rows_like(sample.shape);
    EXPECT_THAT(replace_all(refusal_of(text), ". ", " ") + " ",
                HasSubstr("--columns " + sample.columns + " "));
    const TraceSummary read = parse_text(text, {.columns = sample.columns}).summary();
    EXPECT_EQ(read.block_reads, truth.block_reads);
    EXPECT_EQ(read.written_bytes, truth.written_bytes);
    EXPECT_EQ(read.units.columns, sample.columns);
  }
}

TEST(Doubt, TwoOrThreeRowsAreEnough) {
  EXPECT_THAT(refusal_of("0.0 0 2097152 4096 0\n1.5 0 8392704 8192 1\n"),
              HasSubstr("offset_bytes,size_bytes"));
  EXPECT_THAT(refusal_of("0 5000 8 0\n1 700 8 1\n0 9000 8 0\n"),
              HasSubstr("device,sector,sectors,is_write"));
  EXPECT_THAT(
      refusal_of("5000\t\t8\t\t4096\t\t0\t\t0.5\t\t0.6\n700\t\t16\t\t8192\t\t1\t\t0.7\t\t0.8\n"),
      HasSubstr("sector,sectors,-,is_write,time,- (and --time-unit"));
}

TEST(Doubt, OfTwoFormatsThatFitTheLikelyOneIsTaken) {
  EXPECT_EQ(parse_text(rows_like("{epoch} {sector} {sectors} {w} {disk}")).summary().format,
            "tencent");
  EXPECT_EQ(parse_text(rows_like("{t},0,{sector},1,{r}")).summary().format, "disksim");
  EXPECT_THAT(
      refusal_of("100 8 16 1 1\n101 24 16 1 0\n"),
      AllOf(HasSubstr("--format disksim for --columns time_ms,device,sector,sectors,read_bit"),
            HasSubstr("--format tencent for --columns time_s,sector,sectors,is_write,device")));
}

TEST(Doubt, TheUnusedFieldOfLisMayVary) {
  EXPECT_EQ(parse_text(rows_like("{sector} {sectors} {w} {n}")).summary().format, "lis");
}

TEST(Doubt, AnOddStartIsForgivenAndANamedFormatIsTrusted) {
  const std::string copy = rows_like("0.5 0 {sector} 1024 1", 300);
  EXPECT_THAT(refusal_of(copy), HasSubstr("--format disksim"));
  EXPECT_EQ(parse_text(copy, {.format = "disksim"}).summary().largest_request, 512_KiB);
  EXPECT_EQ(parse_text(copy + rows_like("{t} 0 {sector} {sectors} {r}")).summary().requests, 360);
}

TEST(PaddedTables, RunsOfTabsAreOneSeparatorUnlessTheyHoldEmptyFields) {
  const std::string text = "8\t\t\t16\t\tR\t0.5\n2048\t\t2\t\tW\t\t2.5\n";
  EXPECT_EQ(requests_of(parse_text(text, {.columns = "sector,sectors,op,time_s"})), kTwoRequests);
  const std::string gaps = "8\t\t16\tR\t0.5\n2048\t\t2\tW\t2.5\n";
  EXPECT_EQ(requests_of(parse_text(gaps, {.columns = "sector,-,sectors,op,time_s"})), kTwoRequests);
  EXPECT_EQ(requests_of(parse_text("sector\tnote\tsectors\top\ttime_s\n" + gaps)), kTwoRequests);
}

TEST(StrayTimes, AreMendedWithAWarningThatGivesTheLine) {
  const auto event = [](const char* time) {
    return fmt::format("8,0 0 1 {} 9 D R 8 + 8 [a]\n", time);
  };
  const std::vector<std::pair<std::string, std::string>> lines = {
      {event("0.0") + event("2.0") + event("1266874889.709551"), "line 3:"},
      {event("1266874889.7") + event("0.0") + event("1266874889.6") + event("2.0"), "line 1:"},
      {event("0.0") + event("18446744073.709551") + event("2.0"), "line 2:"},
      {"0,0,512,r,1\n0,0,512,r,4294967295\n0,0,512,r,3\n", "line 2:"}};
  for (const auto& [text, line] : lines) {
    testing::internal::CaptureStderr();
    const Trace trace = parse_text(text);
    EXPECT_EQ(trace.summary().duration, 2s) << text;
    EXPECT_EQ(requests_of(trace).back().time, 2s) << text;
    EXPECT_THAT(testing::internal::GetCapturedStderr(), HasSubstr(line)) << text;
  }
  EXPECT_THAT([] { parse_text("0,0,512,r,0\n" + rows_like("0,{sector},512,r,{epoch}")); },
              ThrowsMessage<Failure>(HasSubstr("line 2:")));
}

}  // namespace
}  // namespace tenure
