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

TEST(DiskMon, TimesAreSecondsOrTheClock) {
  const std::map<std::string, std::string> times = {{"1,500", "3,500"},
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

TEST(Wpa, WhatCannotBeReplayedIsRefused) {
  const std::string read = "Read;0;1,5;512;0x0;0x1FF;1\n";
  const std::map<std::string, std::string> causes = {
      {kWpaHeader + "Read;0;1,5;81.920;0x0;0xFFFFF;20\n" + read, "line 2: the row stands for"},
      {kWpaHeader + "Read;0;1,5;512;0x0;0xFFF;1\n", "line 2: the size is \"512\", but the offsets"},
      {kWpaHeader + "Read;0;;512;0x1000;0x11FF;1\n" + read, "in line 2, has no time"},
      {kWpaHeader + "Read;0;;512;0x0;0x1FF;1\nFlush;0;2,0;0;;;1\n", "in line 2, has no time"},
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
