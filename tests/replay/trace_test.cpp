#include "replay/trace/trace.h"

#include <archive.h>
#include <archive_entry.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cmath>
#include <cstdlib>
#include <filesystem>
#include <map>
#include <set>

#include "base/random.h"
#include "base/result.h"
#include "replay/trace/formats.h"
#include "replay/trace/generator.h"
#include "tests/replay/trace_support.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::AllOf;
using testing::HasSubstr;
using testing::ThrowsMessage;

std::string compress_text(const std::string& text, int filter) {
  std::string packed(text.size() + 4096, '\0');
  size_t used = 0;
  archive* writer = archive_write_new();
  archive_write_add_filter(writer, filter);
  archive_write_set_format_raw(writer);
  archive_write_set_bytes_in_last_block(writer, 1);
  archive_write_open_memory(writer, packed.data(), packed.size(), &used);
  archive_entry* entry = archive_entry_new();
  archive_entry_set_filetype(entry, AE_IFREG);
  archive_write_header(writer, entry);
  archive_write_data(writer, text.data(), text.size());
  archive_entry_free(entry);
  archive_write_free(writer);
  return packed.substr(0, used);
}

struct PublicSample {
  const char* file;
  const char* format;
  uint64_t requests;
  uint64_t block_reads;
  double seconds;  // 0 for a trace without timestamps.
  uint64_t sector_size = 512;
};

TEST(PublicTraces, GiveTheirPublishedCountsWithNoFormatNamed) {
  const char* chosen = std::getenv("TENURE_TRACES");
  const std::string folder = chosen != nullptr ? chosen : TENURE_SOURCE_DIR "/../shared/traces";
  if (!std::filesystem::exists(folder)) GTEST_SKIP() << "no traces in " << folder;
  const std::vector<PublicSample> samples = {
      {"cloudphysics_sample.vscsi", "vscsi", 113872, 485700, 7200},
      {"arc_P2.lis.zst", "lis", 666176, 2231617, 0},
      {"arc_P3.lis.zst", "lis", 238578, 611918, 0},
      {"arc_OLTP.lis.zst", "lis", 914145, 914145, 0, 4096},
      {"flashsim.disksim.zst", "disksim", 322875, 52977, 43102},
      {"formats/msr_hm_0_1k.csv", "msr", 1000, 1537, 127.2},
      {"formats/umass_financial1_mini.spc", "spc", 949, 222, 28.44},
      {"formats/cloudphysics_sample.csv", "cloudphysics", 113872, 485700, 7200},
      {"formats/cloudphysics_sample.oracleGeneral.bin", "oracle-general", 113872, 1182153, 7200},
      {"formats/tpcc_small.mqsim.trace", "disksim", 6999, 12674, 0.1365},
      {"formats/umass_financial1_10k_crlf.ssdsim.ascii", "disksim", 10000, 10105, 259.6},
      {"formats/tencent_cbs_50k.csv.bz2", "tencent", 50000, 161418, 1},
      {"formats/systor17_sample.csv.gz", "systor", 999, 9631, 2.44},
      {"formats/fiu_home1_1k.blkparse", "fiu", 1000, 0, 69.07},
      {"formats/blkparse_nvme_java.txt", "blkparse", 1695, 48379, 0.68},
      {"formats/blkparse_completions_with_summary.txt", "blkparse", 724, 24083, 6.92},
      {"formats/fio_v2.iolog", "fio", 9441, 0, 0},
      {"formats/fio_v3_t0038.iolog", "fio", 10, 0, 73e-6},
  };
  for (const PublicSample& sample : samples) {
    SCOPED_TRACE(sample.file);
    const Trace trace =
        open_trace(folder + "/" + sample.file, {.sector_size = Bytes{sample.sector_size}});
    EXPECT_EQ(trace.summary().format, sample.format);
    EXPECT_EQ(trace.summary().requests, sample.requests);
    EXPECT_EQ(trace.summary().block_reads, sample.block_reads);
    EXPECT_NEAR(to_seconds(trace.summary().duration.value_or(0s)), sample.seconds,
                sample.seconds / 100);
  }
}

const std::multimap<std::string, std::string> kTwoRequestsAsText = {
    {"msr",
     "128166385290000000,web,0,Read,4096,8192,10\n128166385310000000,web,0,Write,1048576,1024,9\n"},
    {"spc", "0,8,8192,r,0.500000\n0,2048,1024,w,2.500000\n"},
    {"cloudphysics", "version,time,op,size,lbn\n1,5000,28,8192,8\n1,5002,2a,1024,2048\n"},
    {"cloudphysics", "1,5633898000000,88,8192,8\n1,5633900000000,8a,1024,2048\n"},
    {"disksim", "1.500 0 8 16 1\n2001.500 0 2048 2 0\n"},
    {"disksim", "0 3 8 16 1\n2000000000 3 2048 2 0\n"},
    {"disksim", "1.5,0,8,16,1\n2001.5,0,2048,2,0\n"},
    {"diskmon",
     "0\t0.500000\t0.00020000\t0\tRead\t8\t16\t\n1\t2.500000\t0.00000000\t0\tWrite\t2048\t2\t\n"},
    {"diskmon",
     "#\tTime\tDuration "
     "(s)\tDisk\tRequest\tSector\tLength\n7\t0,5\t0,0002\t1\tRead\t8\t16\n8\t2,"
     "5\t0\t1\tWrite\t2048\t2\n"},
    {"wpa",
     "IO Type;Init Time (s);Size (B);Min Offset;Max "
     "Offset;Disk\nRead;0,5000;8.192;0x1000;0x2FFF;0\nWrite;2,5000;1.024;0x100000;0x1003FF;0\n"},
    {"tencent", "1538323200,8,16,0,1058\n1538323202,2048,2,1,1058\n"},
    {"systor",
     "Timestamp,Response,IOType,LUN,Offset,Size\n1456095145.25,0.01,R,0,4096,8192\n"
     "1456095146.0,,,0,0,512\n1456095147.25,,W,0,1048576,1024\n"},
    {"fiu", "7 25 cat 8 16 R 6 0 98b9cb\n2000000007 25 kjournald 2048 2 W 6 0 c0ac18\n"},
    {"alibaba", "7,R,4096,8192,1577808000000000\n7,W,1048576,1024,1577808002000000\n"},
    {"blkparse",
     "8,0 1 1 0.000000000 40 Q RA 8 + 16 [cat]\n8,0 1 2 0.000001000 40 D RA 8 + 16 [cat]\n"
     "8,0 1 3 0.100000000 40 U N [cat] 1\n8,0 1 4 2.000000000 41 Q WS 2048 + 2 [my db]\n"
     "CPU1 (8,0):\n Reads Queued: 1, 8KiB\n"},
    {"fio", "fio version 3 iolog\n1 /a add\n5 /a read 4096 8192\n2000005 /a write 1048576 1024\n"},
    {"fio", "fio version 2 iolog\n/a read 4096 8192\n/a wait 2000000 0\n/a write 1048576 1024\n"},
    {"csv", "time_s,op,offset,size\n5e-01,R,4.096e+03,8.1920e+03\n2.5e+00,W,1.048576E+06,1024\n"},
    {"csv", "time_ms,op,offset,size\n10,read,4096,8192\n2010,write,1048576,1024\n"},
    {"csv", "Sectors,Note,LBA,Is Write,Time (s)\n16,\"a, b\",8,0,1e-05\n2,,2048,1,2.00001\n"},
    {"csv",
     "timestamp,type,offset,length\n2024-02-29T23:59:59.5Z,R,4096,8192\n"
     "2024-03-01T01:00:01.5+01:00,W,1048576,1024\n"},
};

TEST(TextTraces, AreRecognisedAndRead) {
  for (const auto& [format, text] : kTwoRequestsAsText) {
    SCOPED_TRACE(text);
    EXPECT_EQ(parse_text(text).summary().format, format);
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests);
    EXPECT_EQ(requests_of(parse_text(text, {.format = format})), kTwoRequests);
  }
}

TEST(TextTraces, ReadTheSameHoweverTheyWereSaved) {
  for (const auto& [format, text] : kTwoRequestsAsText) {
    const std::vector<std::string> copies = {
        "\xef\xbb\xbf" + text,
        "\xff\xfe" + as_utf16(replace_all(text, "\n", "\r\n"), false),
        "\xfe\xff" + as_utf16(text, true),
        as_utf16(text, false),
        replace_all(text, "\n", "\r"),
        replace_all(text, "\n", " \n\n"),
        text.substr(0, text.size() - 1),
        "Trace of host 12\n\n# 1,2,3,4,5\n" + text + "End of export\n",
        compress_text(text, ARCHIVE_FILTER_GZIP),
        compress_text(text, ARCHIVE_FILTER_BZIP2),
        compress_text(text, ARCHIVE_FILTER_XZ),
        compress_text(text, ARCHIVE_FILTER_ZSTD),
    };
    for (size_t i = 0; i < copies.size(); ++i) {
      SCOPED_TRACE(testing::Message() << "copy " << i << " of\n" << text);
      EXPECT_EQ(requests_of(parse_text(copies[i])), kTwoRequests);
    }
  }
}

TEST(TextTraces, TakeTheSeparatorsOfSpreadsheets) {
  for (const char* text :
       {"time_s;op;offset;size\n0,5;R;4096;8192\n;;;\n2,5;W;1048576;1024\n",
        "time_s\top\toffset\tsize\t\n0.5\tR\t4096\t8192\t\n2.5\tW\t1048576\t1024\t\n",
        "\"time_s\", \"op\", \"offset\", \"size\"\n\"0.5\", \"R\", \"4096\", \"8192.0\"\n"
        "\"time_s\", \"op\", \"offset\", \"size\"\n\"2.5\", \"W\", \"1048576\", \"1024.0\"\n"}) {
    EXPECT_EQ(requests_of(parse_text(text)), kTwoRequests) << text;
  }
}

TEST(TextTraces, LinesSurviveEveryChunkBoundary) {
  std::string text;
  constexpr uint64_t kLines = 40000;
  for (uint64_t i = 0; i < kLines; ++i) text += std::to_string(i * 8) + " 8 0 0\r\n";
  text += "bad 8 0 0\r\n";
  for (const std::string& copy : {text, as_utf16(text, true)}) {
    EXPECT_THAT([&] { parse_text(copy); }, ThrowsMessage<Failure>(HasSubstr("line 40001:")));
  }
}

TEST(TextTraces, BadRowsGetTheirLineNumber) {
  const std::string good = "0,8,8192,r,0.5\n";
  const std::map<std::string, std::string> causes = {
      {"0,-8,8192,r,0.5", "offset is \"-8\""},
      {"0,8,8.192,r,0.5", "size is \"8.192\""},
      {"0,8,8192,x,0.5", "operation is \"x\""},
      {"0,8,8192,r,1.2E+17", "time is"},
      {"0,8,81", "3 fields"},
      {"0,8,8.1925e+03,r,0.5", "size is"},
      {"0,1.2e+07,512,r,0.5", "offset is"},
      {"0,8,9999999999,r,0.5", "limit of 1 GiB"},
      {"0,18446744073709551615,512,r,0.5", "limit of 64 PiB"},
      {"the disk was swapped here", "is not a request"},
      {std::string(2 << 20, '7'), "limit of 1 MiB"},
  };
  for (const auto& [row, cause] : causes) {
    const std::string text = good + "\n" + good + row + "\n" + good;
    EXPECT_THAT([&] { parse_text(text); },
                ThrowsMessage<Failure>(AllOf(HasSubstr("sample line 4:"), HasSubstr(cause))));
  }
  EXPECT_THAT([&] { parse_text("0,8,x,r,0.5\n" + good + good); },
              ThrowsMessage<Failure>(HasSubstr("line 1:")));
  EXPECT_THAT([&] { parse_text("8,0 1 1 0.0 40 Q R 8 + 16 [a]\n8,0 1 2 0.1 40 Q R 8"); },
              ThrowsMessage<Failure>(HasSubstr("line 2:")));
}

TEST(TextTraces, ADamagedFirstRowIsNotTakenForATitleOrAComment) {
  for (const char* time : {"NaN", "", "#DIV/0!", "#N/A", "about 5"}) {
    const std::string text =
        std::string("time_s,op,offset,size,disk\n") + time + ",R,0,512,a\n1,R,0,512,a\n";
    EXPECT_THAT([&] { parse_text(text); }, ThrowsMessage<Failure>(HasSubstr("line 2:"))) << time;
  }
  EXPECT_THAT([&] { parse_text("?,0 1 1 0.0 40 Q R 8 + 8 [a]\n8,0 1 2 0.1 40 Q R 8 + 8 [a]"); },
              ThrowsMessage<Failure>(HasSubstr("line 1:")));
}

TEST(TextTraces, ARowOfTotalsChangesNothing) {
  EXPECT_EQ(requests_of(parse_text("version,time,op,size,lbn\n1,5000,28,8192,8\n1,5002,2a,1024,"
                                   "2048\nTotal,10002,,9216,2056\n")),
            kTwoRequests);
}

TEST(TextTraces, AHeaderAloneIsAnEmptyTrace) {
  EXPECT_THAT([] { parse_text("time_ns,volume,op,offset_bytes,size_bytes\n"); },
              ThrowsMessage<Failure>(HasSubstr("sample is empty")));
}

TEST(TextTraces, DoubtNamesTheFlagToSet) {
  const std::map<std::string, std::string> flags = {
      {"hello\nworld\n", "--format"},
      {"1,2,3\n4,5,6\n", "--columns"},
      {"100\t8\t16\t1\t1\n101\t24\t16\t1\t0\n", "--format"},
      {"a,b,c,d,e\n100,8,16,1,1\n", "--columns"},
      {"op,offset,size\nR,4096,8\nR,8192,16\n", "--columns"},
      {"kind,offset,size\nW,4096,4096\n", "--columns"},
      {"op,offset,size,length\nR,4096,4096,512\n", "--columns"},
      {"op,offset,size\n1,4096,4096\n", "--columns"},
  };
  for (const auto& [text, flag] : flags) {
    const std::string& sample = text;
    EXPECT_THAT([&] { parse_text(sample); }, ThrowsMessage<Failure>(HasSubstr(flag))) << text;
  }
}

TEST(TextTraces, OptionsSettleTheDoubt) {
  EXPECT_EQ(requests_of(parse_text("a,b,c,d,e\n1,x,1,2,7\n0,y,256,1,9\n",
                                   {.sector_size = 4_KiB,
                                    .time_unit = 1s,
                                    .columns = "is_read,-,sector,sectors,time"}))
                .back(),
            (TraceRequest{2s, {Offset{1 << 20}, 4_KiB}, 0, TraceOp::kWrite}));
  const std::string text = "time,op,offset,size\n1,R,0,4096\n3,R,0,4096\n";
  EXPECT_FALSE(parse_text(text).summary().duration);
  EXPECT_EQ(parse_text(text, {.time_unit = 1ms}).summary().duration, 2ms);
}

TEST(StoredTraces, DamageIsReported) {
  std::string text;
  for (int i = 0; i < 30000; ++i) text += std::to_string(mix64(i) % 100000) + " 8 0 0\n";
  for (const int filter :
       {ARCHIVE_FILTER_GZIP, ARCHIVE_FILTER_BZIP2, ARCHIVE_FILTER_XZ, ARCHIVE_FILTER_ZSTD}) {
    const std::string packed = compress_text(text, filter);
    EXPECT_EQ(parse_text(packed + packed).summary().requests, 60000) << filter;
    EXPECT_THAT([&] { parse_text(packed.substr(0, packed.size() * 3 / 4)); },
                ThrowsMessage<Failure>(HasSubstr("cut short")))
        << filter;
  }
  std::string record(32, '\0');
  record[5] = 0x10;   // 4096 bytes,
  record[12] = 0x28;  // read,
  record[15] = 1;     // version 1.
  EXPECT_EQ(parse_text(record + record).summary().block_reads, 2);
  EXPECT_THAT([&] { parse_text(record + record + record.substr(0, 9)); },
              ThrowsMessage<Failure>(HasSubstr("record 3 (at byte 64)")));
  EXPECT_THAT([&] { parse_text(""); }, ThrowsMessage<Failure>(HasSubstr("is empty")));
}

TEST(Trace, GivesEachOfThousandsOfDevicesItsOwnAddresses) {
  std::string text;
  for (int round = 0; round < 2; ++round) {
    for (int device = 0; device < 5000; ++device) {
      text += std::to_string(device) + ",R,1099511627776,4096,1\n";
    }
  }
  const Trace trace = parse_text(text);
  EXPECT_EQ(trace.summary().devices, 5000);
  EXPECT_EQ(trace.working_set(), blocks_to_bytes(5000));
  EXPECT_EQ(requests_of(trace)[4999].extent.end(), Offset{} + trace.summary().address_space);
}

TEST(Trace, TimeStartsAtZeroAndNeverStepsBack) {
  const Requests requests =
      requests_of(parse_text("0,0,512,r,10\n0,0,512,r,9\n0,0,512,r,13\n0,0,512,r,12\n"));
  EXPECT_EQ(requests[1].time, 0s);
  EXPECT_EQ(requests[2].time, 3s);
  EXPECT_EQ(requests[3].time, 3s);
  EXPECT_THAT([] { parse_text("0,0,512,r,0\n0,0,512,r,1700000000\n"); },
              ThrowsMessage<Failure>(HasSubstr("--time-unit")));
}

TEST(Trace, DiscardsStayWithinTheirDevice) {
  const Requests requests = requests_of(
      parse_text("fio version 2 iolog\na write 0 8192\nb write 0 4096\na trim 4096 9999999488\n"
                 "a trim 8192 4096\n"));
  ASSERT_EQ(requests.size(), 3);
  EXPECT_EQ(requests[2].extent, (Extent{Offset{4096}, 4_KiB}));
}

TEST(Trace, WorkingSetCountsDistinctBlocks) {
  Random random(1);
  Requests requests;
  std::set<uint64_t> blocks;
  for (int i = 0; i < 200; ++i) {
    const TraceRequest& request = requests.emplace_back(TraceRequest{
        .extent = {Offset{random.below(1 << 20) * 512}, Bytes{(1 + random.below(5000)) * 512}}});
    for (uint64_t block = request.first_block(); block < request.end_block(); ++block) {
      blocks.insert(block);
    }
  }
  EXPECT_EQ(make_trace(requests).working_set(), blocks_to_bytes(blocks.size()));
}

TEST(Trace, NoticesThatItsSourceChanged) {
  auto text = std::make_shared<std::string>("8 8 0 0\n");
  const Trace trace = parse_trace({"sample", [text](uint64_t offset, std::span<char> into) {
                                     return text->copy(into.data(), into.size(), offset);
                                   }});
  *text = "9 8 0 0\n";
  EXPECT_THAT([&] { requests_of(trace); }, ThrowsMessage<Failure>(HasSubstr("changed")));
}

TEST(Generator, FollowsZipfsLaw) {
  for (const double alpha : {0.0, 0.6, 1.0, 2.0}) {
    const Workload workload{.objects = 50, .alpha = alpha, .requests = 100000};
    std::map<uint64_t, double> counts;
    for (const TraceRequest& request : requests_of(generate_trace(workload))) {
      ++counts[request.extent.offset.value];
    }
    double weights = 0;
    for (int rank = 1; rank <= 50; ++rank) weights += std::pow(rank, -alpha);
    double chi_square = 0;
    for (int rank = 1; rank <= 50; ++rank) {
      const double expected = 100000 * std::pow(rank, -alpha) / weights;
      chi_square += std::pow(counts[workload.object(rank).offset.value] - expected, 2) / expected;
    }
    EXPECT_LT(chi_square, 85) << alpha;  // The 99.9th percentile for 49 degrees of freedom.
  }
}

TEST(Generator, PoissonArrivalsHaveExponentialGaps) {
  const Requests requests = requests_of(open_trace("poisson:requests=50000,rate=200,writes=30%"));
  double long_gaps = 0;
  double writes = 0;
  for (size_t i = 1; i < requests.size(); ++i) {
    if (requests[i].time - requests[i - 1].time > 5ms) ++long_gaps;
    if (requests[i].op == TraceOp::kWrite) ++writes;
  }
  EXPECT_NEAR(to_seconds(requests.back().time), 250, 5);
  EXPECT_NEAR(long_gaps / 50000, std::exp(-1), 0.01);
  EXPECT_NEAR(writes / 50000, 0.3, 0.01);
}

TEST(Generator, ObjectsKeepTheirSizesAndDoNotOverlap) {
  const Requests requests =
      requests_of(open_trace("zipf:objects=300,request-size=4KiB..64KiB,fill=yes,requests=3e3"));
  ASSERT_EQ(requests.size(), 3300);
  std::set<Bytes> sizes;
  for (size_t i = 0; i < requests.size(); ++i) {
    const Extent extent = requests[i].extent;
    EXPECT_EQ(extent, requests[extent.offset.value / (64_KiB).count].extent) << i;
    sizes.insert(extent.length);
  }
  EXPECT_EQ(sizes.size(), 16);
  EXPECT_EQ(*sizes.rbegin(), 64_KiB);
}

TEST(Generator, RepeatsForOneSeedOnly) {
  const auto generate = [](const char* text) { return requests_of(open_trace(text)); };
  EXPECT_EQ(generate("zipf:requests=99,seed=4"), generate("zipf:requests=99,seed=4"));
  EXPECT_NE(generate("zipf:requests=99,seed=4"), generate("zipf:requests=99,seed=5"));
}

TEST(Generator, RefusesBadSettings) {
  EXPECT_THAT([] { open_trace("zipf:aplha=1"); }, ThrowsMessage<UsageError>(HasSubstr("alpha")));
  for (const char* text : {"zipf:alpha", "zipf:alpha=-1", "zipf:size=0", "zipf:request-size=0",
                           "zipf:request-size=8KiB..4KiB", "zipf:requests=1e11", "poisson:rate=0",
                           "uniform:writes=2", "zipf:requests=18446744073709551615,fill=1"}) {
    EXPECT_THROW(open_trace(text), UsageError) << text;
  }
}

}  // namespace
}  // namespace tenure
