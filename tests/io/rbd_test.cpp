#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cerrno>
#include <chrono>
#include <future>
#include <memory>
#include <string>
#include <utility>

#include "base/rbd_location.h"
#include "io/rbd/call_thread.h"
#include "io/rbd/image_note.h"

namespace tenure {
namespace {

TEST(RbdLocation, IsSpeltAsForQemu) {
  RbdLocation location =
      RbdLocation::parse(R"(rbd:p/n/a\/b@s:id=me:conf=/c:mon_host=h\:6789)").or_throw();
  location.complete_from("--id other --cluster=far");
  EXPECT_EQ(location.pool, "p");
  EXPECT_EQ(location.space, "n");
  EXPECT_EQ(location.image, "a/b");
  EXPECT_EQ(location.snapshot, "s");
  EXPECT_EQ(location.client, "client.me");
  EXPECT_EQ(location.cluster, "far");
  EXPECT_EQ(location.conf, "/c");
  EXPECT_THAT(location.options, testing::ElementsAre(testing::Pair("mon_host", "h:6789")));
}

TEST(RbdLocation, RefusesWhatItCannotMean) {
  for (const char* text : {"rbd:", "rbd:p", "rbd:p/", "rbd:/i", "rbd:p/n/i/x", "rbd:p/i@",
                           "rbd:p/i@a@b", "rbd:p/i:", "rbd:p/i:id", "rbd:p/i:conf=c"}) {
    EXPECT_EQ(RbdLocation::parse(text).status().code(), EINVAL) << text;
  }
  const std::string refusal = RbdLocation::parse("rbd:p/i:key=SECRET").status().message();
  EXPECT_THAT(refusal, testing::HasSubstr("keyring="));
  EXPECT_THAT(refusal, testing::Not(testing::HasSubstr("SECRET")));
}

TEST(ImageNote, KeepsItsReleasedSpelling) {
  const std::string text =
      "version=1 cache=00000000000000ab host=h dirty=maybe others=unknown reached=3:10,4:2 "
      "image=rbd:f:1:i boot=b client=7 modified=5 objects=00000000000000cd";
  const ImageNote note{.image = "rbd:f:1:i",
                       .tenancy = {0xab, true, {{3, 10}, {4, 2}}},
                       .others = Custody::Others::kUnknown,
                       .host = "h",
                       .boot = "b",
                       .client = 7,
                       .at_rest = ImageNote::AtRest{5, 0xcd}};
  EXPECT_EQ(note.encode(), text);
  EXPECT_EQ(ImageNote::decode(text), note);
  for (const char* damage : {" version=2", " cache=x", " others=", " reached=3", " word"})
    EXPECT_FALSE(ImageNote::decode(text + damage)) << damage;
}

TEST(CallThread, CancelsWhatItsCallersGaveUp) {
  using namespace std::chrono_literals;
  CallThread thread([] {}, 1h);
  const auto answer = std::make_shared<std::promise<void>>();
  const auto steps = std::make_shared<std::string>();
  const auto step = [steps](char name) {
    return [steps, name] {
      if (CallThread::report_progress()) *steps += name;
      return Status();
    };
  };
  const auto hang = [answer, then = step('a')] {
    answer->get_future().wait();
    return then();
  };
  EXPECT_EQ(thread.run(hang, 20ms).code(), ETIMEDOUT);
  EXPECT_EQ(thread.run(step('b'), 20ms).code(), ETIMEDOUT);
  EXPECT_EQ(thread.run(step('c'), 20ms, CallThread::IfLate::kFinish).code(), ETIMEDOUT);
  answer->set_value();
  EXPECT_TRUE(thread.run(step('d'), 1min).ok());
  thread.finish();
  EXPECT_EQ(*steps, "cd");
}

TEST(CallThread, EndsStepsThatBelongTogetherAndCanBeWaitedFor) {
  using namespace std::chrono_literals;
  CallThread thread([] {}, 1h);
  std::promise<void> begun;
  std::promise<void> answer;
  std::string steps;
  const auto job = [&] {
    Status status = CallThread::without_cancelling([&] {
      begun.set_value();
      answer.get_future().wait();
      if (CallThread::report_progress()) steps += 'a';
      return Status();
    });
    if (CallThread::report_progress()) steps += 'b';
    return status;
  };
  EXPECT_EQ(thread.run(job, 500ms).code(), ETIMEDOUT);
  ASSERT_EQ(begun.get_future().wait_for(1min), std::future_status::ready);
  thread.finish();
  EXPECT_FALSE(thread.wait_for_end(20ms));
  answer.set_value();
  ASSERT_TRUE(thread.wait_for_end(1min));
  EXPECT_EQ(steps, "a");
}

}  // namespace
}  // namespace tenure
