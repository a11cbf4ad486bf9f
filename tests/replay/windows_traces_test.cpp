#include <fmt/core.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>

#include "base/result.h"
#include "tests/replay/trace_support.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::ThrowsMessage;

std::string diskmon_log(const std::string& first_time, const std::string& second_time) {
  return "0\t" + first_time + "\t0.0002\t0\tRead\t8\t16\t\n1\t" + second_time +
         "\t0\t0\tWrite\t2048\t2\t\n";
}

std::string refusal_for(const std::string& text) {
  try {
    return "none: it was read as " + parse_text(text).summary().format;
  } catch (const std::exception& error) {
    return error.what();
  }
}

/// The requests, when read with the --columns that the refusal gives.
Requests read_as_advised(const std::string& text, std::optional<Duration> time_unit = {}) {
  const std::string refusal = refusal_for(text);
  const size_t flag = refusal.find("--columns ");
  if (flag == std::string::npos) throw Failure("no advice in: " + refusal);
  const size_t start = refusal.find(' ', flag) + 1;
  const std::string columns = refusal.substr(start, refusal.find_first_of(". ", start) - start);
  return requests_of(parse_text(text, {.time_unit = time_unit, .columns = columns}));
}

std::string warnings_for(const std::string& text) {
  testing::internal::CaptureStderr();
  const std::string refusal = refusal_for(text);
  return testing::internal::GetCapturedStderr() + (refusal.starts_with("none") ? "" : "refused");
}

TEST(DiskMon, TimesAreSecondsOrTheClock) {
  const std::map<std::string, std::string> times = {{"1,500", "3,500"},
                                                    {"5,12E-05", "2,0000512"},
                                                    {"24:17.1", "24:19.1"},
                                                    {"59:59,5", "00:01,5"},
                                                    {"9:59:59", "10:00:01"},
                                                    {"23:59:59.250", "00:00:01.250"},
                                                    {"11:59:59 AM", "12:00:01 PM"},
                                                    {"11:59:59.125 PM", "12:00:01.125 AM"},
                                                    {"12:59:59PM.5", "1:00:01PM.5"},
                                                    {"1:00:00p.m.", "1:00:02p.m."},
                                                    {"08:00:00,5", "08:00:02,5"}};
  for (const auto& [first, second] : times) {
    const std::string log = diskmon_log(first, second);
    for (const char* separator : {"\t", "\t\t", ";", "  ", "|"}) {
      EXPECT_EQ(requests_of(parse_text(replace_all(log, "\t", separator))), kTwoRequests)
          << log << separator;
    }
  }
}

TEST(DiskMon, ItsHeaderMayHaveAnySeparatorAndOrder) {
  const std::string log =
      "#\tTime\tDuration (s)\tDisk\tRequest\tSector\tLength\n" + diskmon_log("1.5", "3.5");
  for (const std::string& text :
       {replace_all(log, "\t", ","), replace_all(log, "\t", " "), replace_all(log, "\t", "\t\t"),
        std::string("LENGTH,SECTOR,REQUEST,DISK,TIME (S)\n16,8,READ,0,1\n2,2048,WRITE,0,3\n")}) {
    EXPECT_EQ(parse_text(text).summary().format, "diskmon") << text;
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests) << text;
  }
}

TEST(DiskMon, SpacesInNumbersDoNotOutvoteTabs) {
  const std::string log =
      "1 000\t999,5\t0,1\t0\tRead\t8\t16\n1 001\t1 001,5\t0,1\t0\tWrite\t2 048\t2\n";
  for (const char* top :
       {"", "Run 2 of 3\n#\tTime\tDuration (s)\tDisk\tRequest\tSector\tLength\n"}) {
    EXPECT_EQ(requests_of(parse_text(top + log)), kTwoRequests) << top;
  }
  EXPECT_EQ(requests_of(parse_text("1.5\t0\t8 16\t1\n2001.5\t0\t2048 2\t0\n")), kTwoRequests);
}

TEST(DiskMon, ACopyInLargeRequestsIsNotTakenForBytes) {
  const auto copy = [](const std::string& shape) {
    std::string text;
    for (int i = 0; i < 20; ++i) text += fmt::format(fmt::runtime(shape), i, 2048 * (1000 + i));
    return text;
  };
  const std::string whole = copy("{0}\t{0}.25\t0.001\t0\tRead\t{1}\t2048\n");
  const Requests expected = requests_of(parse_text(whole, {.format = "diskmon"}));
  EXPECT_EQ(expected[0].extent.length, 1_MiB);
  EXPECT_EQ(
      requests_of(parse_text("#\tTime\tDuration (s)\tDisk\tRequest\tSector\tLength\n" + whole)),
      expected);
  for (const char* start : {"{0}\t{0}.25", "{0}.25\t0.001", "{0}.25\t0", "{0}.25"}) {
    EXPECT_EQ(read_as_advised(copy(start + std::string("\t0\tRead\t{1}\t2048\n"))), expected)
        << start;
  }
}

TEST(DiskMon, ALogThatPassesForSpcGetsItsOwnColumns) {
  EXPECT_THAT(refusal_for("0\t1.536\t1\tRead\t8\t16\n1\t3.536\t1\tWrite\t2048\t2\n"),
              HasSubstr("--columns -,time_s,device,op,sector,sectors"));
}

TEST(DiskMon, TheDurationIsNotAdvisedAsTheTime) {
  EXPECT_THAT(refusal_for(replace_all(diskmon_log("9.24.17", "9.24.19"), "\t0\t0\t", "\t1.5\t0\t")),
              HasSubstr("--columns -,-,-,device,op,sector,sectors"));
}

TEST(DiskMon, Utf16NeedsNoMarkInAnyLanguage) {
  for (const bool big_endian : {false, true}) {
    const std::string dash = big_endian ? "\x20\x13" : "\x13\x20";
    const std::string text = as_utf16("DiskMon ", big_endian) + dash +
                             as_utf16("\n" + diskmon_log("1.5", "3.5"), big_endian);
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests);
  }
}

TEST(Wpa, ColumnsUnitsAndLocalesVary) {
  for (const char* text :
       {"Disk,Min Offset,Path Name,Size (B),IO Type,Init Time (s)\n"
        "0,0x1000,\"C:\\a, b\",\"8,192\",Read,999.5\n0,0x100000,,\"1,024\",Write,\"1,001.5\"\n",
        "IO Type\tComplete Time (ms)\tMin Offset\tMax Offset\tDisk\n"
        "Read\t1\xc2\xa0"
        "000,5\t0x1000\t0x2FFF\t0\nWrite\t3\xe2\x80\xaf"
        "000,5\t0x100000\t0x1003FF\t0\n",
        "IO Type;Init Time (\xc2\xb5s);Size (KB);Min Offset;Disk\n"
        "Read;1.000.000,000;8,000;4.096;0\nWrite;3.000.000,000;1,000;1.048.576;0\n",
        "IO Type;Init Time (?s);Size (MB);Min Offset;Max Offset;Disk\n"
        "Read;0.0;0.008;0x1000;0x2FFF;0\nWrite;2'000'000.0;0.001;0x100000;0x1003FF;0\n",
        "io type|init time (s)|size (b)|max "
        "offset|disk\nread|-0.5|8192|0x2fff|0\nwrite|1.5|1024|0x1003ff|0\n",
        "IO Type,Init Time (UTC),Size (B),Min Offset,Disk\n"
        "Read,2024-01-31 23:59:59.5,8192,0x1000,0\nWrite,2024-02-01 "
        "00:00:01.5,1024,0x100000,0\n"}) {
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests) << text;
  }
  const std::string latin1 =
      "IO Type;Init Time (\xb5s);Size (B);Min Offset;Disk\nRead;0;8\xa0"
      "192;0x1000;0\nWrite;2000000;1024;0x100000;0\n";
  EXPECT_EQ(requests_of(parse_text(latin1)), kTwoRequests);
  EXPECT_EQ(requests_of(parse_text("\xff\xfe" + as_utf16(latin1, false))), kTwoRequests);
}

const std::string kWpaHeader = "IO Type;Disk;Init Time (s);Size (B);Min Offset;Max Offset;Count\n";

TEST(Wpa, GroupsAreNoRequestsAndRowsAreSortedByTime) {
  const std::string grouped = kWpaHeader +
                              "Write;;;5.120;0x1000;0x1003FF;2\n;0;;5.120;0x1000;0x1003FF;2\n"
                              ";;2,5;1.024;0x100000;0x1003FF;1\n;;1,5;4.096;0x1000;0x1FFF;1\n"
                              "Flush;0;2,0;0;0xFFFFFFFFFFFFFFFF;0xFFFFFFFFFFFFFFFF;1\n"
                              "Read;1;;512;0x0;0x1FF;1\n;;0,5;512;0x0;0x1FF;1\n;;;5.632;0x0;"
                              "0x1003FF;4\nTotal;;;5.632;;;4\n";
  const Requests expected = {{0s, {Offset{2 << 20}, 512_B}, 1, TraceOp::kRead},
                             {1s, {Offset{4096}, 4_KiB}, 0, TraceOp::kWrite},
                             {1500ms, {}, 0, TraceOp::kFlush},
                             {2s, {Offset{1 << 20}, 1_KiB}, 0, TraceOp::kWrite}};
  // Without the column Count, sizes tell the same.
  for (const std::string& text : {grouped, replace_all(grouped, "Count", "Other")}) {
    testing::internal::CaptureStderr();
    EXPECT_EQ(requests_of(parse_text(text)), expected);
    EXPECT_EQ(testing::internal::GetCapturedStderr(), "");
  }
}

TEST(Wpa, AFewCollapsedRowsAreWarnedOf) {
  const std::string read = "Read;0;1,5;512;0x0;0x1FF;1\n";
  testing::internal::CaptureStderr();
  EXPECT_EQ(parse_text(kWpaHeader + read + read + read + "Write;0;;8.192;0x0;0xFFFF;2\n")
                .summary()
                .requests,
            3);
  EXPECT_THAT(testing::internal::GetCapturedStderr(), HasSubstr("line 5: the row stands for"));
}

TEST(Wpa, OtherRowsDoNotMakeUpForACollapsedGroup) {
  const std::string header =
      "Process;IO Type;Init Time (s);Size;Min Offset;Max Offset;Disk;Count\n";
  const std::string two = "a;Read;1;4096;0x1000;0x1FFF;0;1\nb;Read;2;4096;0x2000;0x2FFF;0;1\n";
  const std::map<std::string, std::string> lines = {
      {header + "c;;;8192;0x8000;0xFFFF;;2\n" + two, "line 2"},
      {header + "c;;;8192;0x1000;0xFFFF;;2\n" + two, "line 2"},
      {header + "c;;;9216;0x1000;0x2FFF;;2\n" + two, "line 2"},
      {header + "c;Write;;8192;0x1000;0x2FFF;;2\n" + two, "line 2"},
      {header + two + "c;;;8192;0x8000;0xFFFF;;2\n", "line 4"},
      {header + two + "c;Write;;8192;0x1000;0x2FFF;;2\n", "line 4"},
      {"IO Type;Init Time;Size;Min Offset;Max Offset;Disk\n"
       "Read;1;4096;0x1000;0x8FFF;0\nRead;2;4096;0x2000;0x2FFF;0\n",
       "line 2"},
      {"IO Type;Init Time;Min Offset;Max Offset;Disk\nRead;;0x0;0x8FFF;0\nWrite;1;0x0;0x8FFF;0\n",
       "line 2"}};
  for (const auto& [text, line] : lines) {
    EXPECT_THAT(warnings_for(text), HasSubstr(line + ": the row stands for")) << text;
  }
  EXPECT_THAT(warnings_for(header + "c;Flush;;0;;;;9\n" + two), HasSubstr("line 2: the row"));
  const std::string group = "c;;;8192;0x1000;0x2FFF;;2\n";
  EXPECT_EQ(warnings_for(header + group + two), "");
  EXPECT_EQ(warnings_for(header + two + group), "");
}

TEST(Wpa, AGroupWithATimeIsKnownByItsBlanksOrThoseOfItsMembers) {
  const std::string sized = "Disk;IO Type;Init Time (s);Size (B);Min Offset\n";
  for (const std::string& text :
       {sized + "0;Read;1;12288;0x1000\n;;1;4096;0x1000\n;;3;8192;0x2000\n",
        sized + ";Read;1;12288;0x1000\n0;;1;4096;0x1000\n0;Read;3;8192;0x2000\n",
        std::string("Disk;IO Type;Init Time (s);Min Offset;Max Offset\n"
                    "0;Read;1;0x1000;0x3FFF\n;;1;0x1000;0x1FFF\n;;3;0x2000;0x3FFF\n"),
        kWpaHeader + "Read;0;1;4096;0x1000;0x1FFF;1\n;;1;4096;0x1000;0x1FFF;1\n"
                     "Read;0;3;8192;0x2000;0x3FFF;1\n"}) {
    const Requests expected = {{0s, {Offset{4096}, 4_KiB}, 0, TraceOp::kRead},
                               {2s, {Offset{8192}, 8_KiB}, 0, TraceOp::kRead}};
    EXPECT_EQ(requests_of(parse_text(text)), expected) << text;
  }
  for (const char* rows :
       {"0;Read;1;12288;0x1000\n;;1;4096;0x1000\n", "0;Read;1;512;0x1000\n;;2;4096;0x9000\n",
        "0;;1;1024;0x0\n0;Read;1;1024;0x0\n0;Read;1;512;0x0\n0;Read;2;512;0x9000\n"}) {
    EXPECT_THAT(refusal_for(sized + rows), HasSubstr("do not add up")) << rows;
  }
}

TEST(Wpa, ANameMayStartLikeACommentOrATotal) {
  EXPECT_EQ(requests_of(parse_text("Process,IO Type,Init Time (s),Size (B),Min Offset,Disk\n"
                                   "#a.exe,Read,1,8192,0x1000,0\n# b.exe,Read,2,512,0x0,0\n"
                                   ",Write,,1024,0x100000,0\nTotalCmd.exe,,3,1024,0x100000,0\n")),
            kTwoRequests);
}

TEST(Wpa, TimesAndSizesShowTheirOwnMarks) {
  const std::string header = "IO Type;Init Time (ns);Size (KB);Min Offset;Disk\n";
  for (const std::string& text :
       {header + "Read;500.000;8,000;0x1000;0\nWrite;2.000.500.000;1,000;0x100000;0\n",
        header + "Read;1,000,000,000;8;0x1000;0\nWrite;3,000,000,000;1;0x100000;0\n"}) {
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests) << text;
  }
  const std::map<std::string, Bytes> totals = {
      {"Read;1;1,024;0x0;0\nRead;2;2,048;0x0;0\n", 3072_KiB},
      {"Read;1;1,000;0x0;0\nRead;2;4;0x0;0\n", 1004_KiB},
      {"Read;1;1.024,000;0x0;0\nRead;2;4,000;0x0;0\n", 1028_KiB}};
  for (const auto& [rows, bytes] : totals) {
    EXPECT_EQ(parse_text(header + rows).summary().read_bytes, bytes) << rows;
  }
}

TEST(Wpa, TimesOfDayMayComeInAnyOrder) {
  const auto duration = [](std::initializer_list<const char*> times) {
    std::string text = "IO Type,Init Time,Size (B),Min Offset,Disk\n";
    for (const char* time : times) text += fmt::format("Read,{},512,0x0,0\n", time);
    return parse_text(text).summary().duration;
  };
  EXPECT_EQ(duration({"09:00:00", "12:00:00", "09:00:01"}), 3h);
  EXPECT_EQ(duration({"00:30:00", "23:30:00", "00:10:00"}), 1h);
}

TEST(Wpa, TheAdviceReadsWhatIsRefused) {
  const std::string header = "IO Type,Init Time (s),Size (B),Min Offset,Disk\n";
  EXPECT_EQ(read_as_advised(header + "Read,1,16,0x1000,0\nWrite,3,2,0x100000,0\n"), kTwoRequests);
  EXPECT_EQ(read_as_advised(header + "Read,1,16,8,0\nWrite,3,2,2049,0\n")[0], kTwoRequests[0]);
  const std::string rows =
      "Read  1.500000  8,192  0x1000  0x2FFF  0\nWrite  3.500000  1,024  0x100000  0x1003FF  0\n";
  for (const std::string& text :
       {"IO Type  Init Time (s)  Size (B)  Min Offset  Max Offset  Disk\n" + rows,
        replace_all(rows, "  ", ";")}) {
    EXPECT_THAT(refusal_for(text), HasSubstr("op,time,size_bytes,offset_bytes,-,device"));
    EXPECT_EQ(read_as_advised(text, 1s), kTwoRequests) << text;
  }
}

TEST(Wpa, WhatCannotBeReplayedIsRefused) {
  const std::string read = "Read;0;1,5;512;0x0;0x1FF;1\n";
  const std::map<std::string, std::string> causes = {
      {kWpaHeader + "Read;0;1,5;81.920;0x0;0xFFFFF;20\n" + read, "line 2: the row stands for"},
      {kWpaHeader + "Read;0;1,5;512;0x0;0xFFF;1\n", "line 2: the size is \"512\", but the offsets"},
      {kWpaHeader + "Read;0;;512;0x1000;0x11FF;1\n" + read, "line 2: the row has no time"},
      {kWpaHeader + "Read;0;;512;0x0;0x1FF;1\nFlush;0;2,0;0;;;1\n", "line 2: the row has no time"},
      {kWpaHeader + "\"Read;0;1,5;512;0x0;0x1FF;1\"\n" + read,
       "line 2: the whole row is in quotes"},
      {"IO Type,Min Offset,Size (B),Disk,Path\nRead,0x0,4,096,0,\n", "line 2: the size is \"4\""},
      {"IO Type,Min Offset,Max Offset\nRead,0x0,0x2F\n", "line 2: the Max Offset"},
      {kWpaHeader + "Peek;0;1,5;512;0x0;0x1FF;1\n", "line 2: the IO Type"},
      {kWpaHeader + "\"Read;0;1,5;512;0x0;0x1FF;1\n" + read, "line 2: the row has a quote"},
      {kWpaHeader + read + "Read;0;1,5;512;0x0;0x1FF;1;9\n", "line 3: the row has 8 fields"},
      {"IO Type,Init Time (s),Size (B),Disk\nRead,1.5,512,0\n", "lacks the column Min Offset"},
      {"Init Time (s),Size (B),Min Offset\n1.5,512,0x0\n", "lacks the column IO Type"},
      {"IO Type,Size (MB),Min Offset\nRead,0.004,0x0\n", "lacks the column Size"},
      {"IO Type,Init Time (ticks),Size,Min Offset\nRead,1,512,0x0\n", "--time-unit"}};
  for (const auto& [text, cause] : causes) {
    const std::string& sample = text;
    EXPECT_THAT([&] { parse_text(sample); }, ThrowsMessage<Failure>(HasSubstr(cause))) << text;
  }
}

TEST(Wpa, ColumnsCanBeNamedInstead) {
  EXPECT_EQ(
      requests_of(parse_text(
          "E/A-Typ;Zeit;Menge;Anfang\nRead;999,5;8.192;0x1000\nWrite;1.001,5;1.024;0x100000\n",
          {.columns = "op,time_s,size_bytes,offset_bytes"})),
      kTwoRequests);
}

}  // namespace
}  // namespace tenure
