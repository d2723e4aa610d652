#include <flyball/redis.hpp>

#include <fcntl.h>

#include <map>
#include <set>

#include "adapters/redis_server.hpp"
#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

using namespace std::string_literals;
using redis::entry;

TEST(RedisUrl, TakesEveryPartAndNamesABadOne) {
  const detail::redis_address full = detail::parse_redis_url("redis://me:a%20@b@[::1]:7/9");
  EXPECT_EQ(std::tie(full.user, *full.password, full.host, full.port, full.database),
            std::tuple("me"s, "a @b"s, "::1"s, 7, 9U));
  const detail::redis_address bare = detail::parse_redis_url("redis://db/");
  EXPECT_EQ(std::tie(bare.password, bare.host, bare.port), std::tuple(std::nullopt, "db"s, 6379));
  for (const auto& [url, cause] : std::map<std::string, std::string>{{"db", "form"},
                                                                     {"rediss://db", "TLS"},
                                                                     {"redis://", "host"},
                                                                     {"redis://db:0", "port"},
                                                                     {"redis://db:70000", "port"},
                                                                     {"redis://db/x", "database"},
                                                                     {"unix://db", "PATH"},
                                                                     {"unix:///a?db=x", "database"},
                                                                     {"redis://:%2@db", "%"}}) {
    const std::string& text = url;
    EXPECT_TRUE(contains(error_of([&] { return detail::parse_redis_url(text); }), cause));
  }
}

TEST_F(Redis, ANewGroupGetsEveryByteFromTheBeginningAndLeavesNoTrace) {
  const redis::field_list fields{{"n", "a b\r\n\0%s\xFF"s}, {"", ""}};
  redis::producer({.url = url(), .stream = "jobs"}).add(fields);
  const run_summary summary = from(redis::consumer(joining())).run([&](const entry& one) {
    EXPECT_EQ(one.fields, fields);
    EXPECT_TRUE(contains(error_of([&] { return one.at("item"); }), "no field 'item'"));
    EXPECT_EQ(pending(), 1);
  });
  EXPECT_EQ(summary.succeeded, 1);
  EXPECT_EQ(pending(), 0);
  EXPECT_TRUE(ask({"XINFO", "CONSUMERS", "jobs", "g"}).items.empty());
  EXPECT_EQ(from(redis::consumer(joining())).run().fetched, 0);
}

TEST_F(Redis, SaysWhyItCannotStartWithoutShowingThePassword) {
  const auto refusal = [&](const std::string& address) {
    return error_of<redis::error>(
        [&] { const redis::consumer jobs({.url = address, .stream = "text", .group = "g"}); });
  };
  ask({"SET", "text", "1"});
  EXPECT_TRUE(contains(refusal(url()), "WRONGTYPE"));
  EXPECT_TRUE(contains(refusal("redis://" + place()), "NOAUTH"));
  EXPECT_TRUE(contains(refusal("redis://:guess@" + place()), "WRONGPASS"));
  EXPECT_FALSE(contains(refusal("redis://:guess@" + place()), "guess"));
  EXPECT_TRUE(contains(refusal(url() + "99"), "out of range"));
  crash();
  EXPECT_TRUE(contains(refusal(url()), place() + ": cannot connect"));
}

TEST_F(Redis, AFailureIsRedeliveredAndThenBuriedWithItsError) {
  feed(20);
  pool workers(fixed(2));
  redis::consumer jobs(joining());
  const run_summary summary =
      from(jobs)
          .map(workers,
               [](const entry& one) {
                 if (one.at("n") == "5" || (one.at("n") == "6" && one.deliveries == 1)) boom();
               })
          .run();
  EXPECT_EQ(summary.succeeded, 19);
  EXPECT_EQ(summary.failed, 3 + 1);
  EXPECT_EQ(jobs.dead_letters(), 1);
  EXPECT_EQ(pending(), 0);
  const entry letter = dead_letters().at(0);
  EXPECT_EQ(letter.at("n") + letter.at("flyball-error") + letter.at("flyball-deliveries"),
            "5boom3");
}

TEST_F(Redis, SlowWorkOfALiveConsumerIsNotTaken) {
  feed(1);
  pool workers(fixed(1));
  std::uint64_t stolen = 1;
  std::jthread rival;
  from(redis::consumer(joining(1500ms)))
      .map(workers,
           [&](const entry&) {
             if (!rival.joinable())
               rival = std::jthread(
                   [&] { stolen = from(redis::consumer(joining(1500ms))).run().fetched; });
             std::this_thread::sleep_for(3s);
           })
      .run();
  rival.join();
  EXPECT_EQ(stolen, 0);
}

TEST_F(Redis, ACancelledRunGivesItsEntriesBackAtOnceAndUncounted) {
  feed(50);
  pool workers(fixed(2));
  std::stop_source cancel;
  redis::consumer jobs(joining(1h));
  // A few may be through before the cancel is seen.
  const run_summary first = from(jobs)
                                .map(workers, [&](const entry&) { cancel.request_stop(); })
                                .run({.cancel = cancel.get_token()});
  EXPECT_GT(first.unfinished, 0);
  const run_summary rest = from(jobs).run([](const entry& one) { EXPECT_EQ(one.deliveries, 1); });
  EXPECT_EQ(first.succeeded + rest.succeeded, 50);
}

TEST_F(Redis, TrimmedEntriesAreReportedAndDoNotStayPending) {
  feed(3);
  ask({"XGROUP", "CREATE", "jobs", "g", "0"});
  const auto read = ask({"XREADGROUP", "GROUP", "g", "dead", "COUNT", "2", "STREAMS", "jobs", ">"});
  ask({"XTRIM", "jobs", "MAXLEN", "2"});
  pool workers(fixed(1));
  const run_summary summary = from(redis::consumer(joining(300ms)))
                                  .map(workers,
                                       [&](const entry& one) {
                                         if (one.at("n") != "2") return;
                                         ask({"XDEL", "jobs", one.id});
                                         boom();
                                       })
                                  .run();
  EXPECT_GE(summary.succeeded, 1);
  EXPECT_EQ(pending(), 0);
  std::set<std::string> ids;
  for (const entry& letter : dead_letters()) {
    EXPECT_TRUE(contains(letter.at("flyball-error"), "deleted"));
    ids.insert(letter.at("flyball-id"));
  }
  EXPECT_EQ(ids.size(), 2);
  EXPECT_TRUE(ids.contains(read.items.at(0).items.at(1).items.at(0).items.at(0).text));
}

TEST_F(Redis, ADeletedStreamIsJoinedAnew) {
  feed(1);
  redis::consumer_options options = joining();
  options.drain = false;
  std::stop_source stop;
  int seen = 0;
  from(redis::consumer(options))
      .run(
          [&](const entry&) {
            if (++seen == 2) stop.request_stop();
            ask({"DEL", "jobs"});
            if (seen == 1) ask({"XADD", "jobs", "9999999999999-0", "n", "1"});
          },
          {.stop = stop.get_token()});
  EXPECT_EQ(seen, 2);
}

TEST_F(Redis, AServerThatStaysAwayEndsTheRunWithAnError) {
  redis::consumer_options options = joining();
  options.reconnect_for = 100ms;
  redis::consumer jobs(options);
  crash();
  EXPECT_THROW(from(jobs).run(), redis::error);
}

TEST_F(Redis, AGroupSharesItsFirstEpoch) {
  EXPECT_EQ(redis::consumer(joining()).shared_tuning({.epoch = 7s}).epoch, 7s);
  EXPECT_EQ(redis::consumer(joining()).shared_tuning().epoch, 7s);
}

TEST_F(Redis, AnEntryThatKillsItsConsumersIsBuriedWithoutItsNeighbours) {
  feed(4);
  int deaths = 0;
  const auto consume = [&] {
    pool workers(fixed(4));
    from(redis::consumer(joining(200ms)))
        .map(workers,
             [](const entry& one) {
               if (one.at("n") == "1") raise(SIGKILL);
               std::this_thread::sleep_for(100ms);
             })
        .run();
    return 0;
  };
  while (status_of(in_child(consume)) != 0) ASSERT_LE(++deaths, 3);
  const std::vector<entry> letters = dead_letters();
  ASSERT_EQ(letters.size(), 1);
  EXPECT_EQ(letters[0].at("n"), "1");
}

TEST_F(Redis, ThreeConsumersLoseNothingToAKillAndAServerRestart) {
  constexpr int count = 3000;
  feed(count);
  const std::filesystem::path log = write("done", "");
  const auto done = [&] {
    std::ifstream text(log);
    return std::set<int>(std::istream_iterator<int>(text), {});
  };
  const auto consume = [&](bool hangs) {
    const detail::descriptor file(log, O_WRONLY | O_APPEND);
    redis::consumer jobs(joining(500ms));
    pool workers({.max_threads = 4, .tuning = jobs.shared_tuning()});
    std::atomic<int> started{0};
    from(jobs)
        .map(workers,
             [&](const entry& one) {
               if (hangs && ++started == 20) {
                 write("hanging", "");
                 std::this_thread::sleep_for(1h);
               }
               std::this_thread::sleep_for(2ms);
               return one.at("n") + "\n";
             })
        .run([&](const std::string& line) { detail::write_all(file.get(), line, log); });
    return 0;
  };
  const pid_t victim = in_child([&] { return consume(true); });
  await([&] { return std::filesystem::exists(folder() / "hanging"); });
  const std::array survivors{in_child([&] { return consume(false); }),
                             in_child([&] { return consume(false); })};
  await([&] {
    return ask({"XINFO", "CONSUMERS", "jobs", "g"}).items.size() >= 3 || done().size() >= count - 1;
  });
  await([&] { return done().size() > count / 3; });
  crash();
  kill(victim, SIGKILL);
  status_of(victim);
  EXPECT_LT(done().size(), count);
  std::this_thread::sleep_for(200ms);
  start();
  for (const pid_t survivor : survivors) EXPECT_EQ(status_of(survivor), 0);
  EXPECT_EQ(done().size(), count);
  EXPECT_EQ(pending(), 0);
}

}  // namespace
}  // namespace flyball::test
