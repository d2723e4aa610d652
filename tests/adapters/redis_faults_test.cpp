// A server that is full, stalls or forgets, and consumers that die at bad moments.
#include <cstdlib>
#include <mutex>

#include "adapters/redis_server.hpp"

namespace flyball::test {
namespace {

class RedisFault : public Redis {
 protected:
  void set_full(bool full) { ask({"CONFIG", "SET", "maxmemory", full ? "1" : "0"}); }
  // As if a consumer had been given all entries an hour ago.
  void deliver_to(const std::string& name) {
    ask({"XGROUP", "CREATE", "jobs", "g", "0"});
    const auto read = ask({"XREADGROUP", "GROUP", "g", name, "STREAMS", "jobs", ">"});
    for (const detail::redis_reply& one : read.items.at(0).items.at(1).items)
      ask({"XCLAIM", "jobs", "g", name, "0", one.items[0].text, "IDLE", "3600000", "JUSTID"});
  }
  [[nodiscard]] redis::consumer_options once(seconds reclaim_after = 30s) const {
    redis::consumer_options options = joining(reclaim_after);
    options.max_deliveries = 1;
    return options;
  }
};

TEST_F(RedisFault, AFullServerHoldsUpOnlyTheDeadLetters) {
  feed(10);
  ask({"XGROUP", "CREATE", "jobs", "g", "0"});
  set_full(true);
  redis::consumer jobs(once());
  pool workers({.tuning = jobs.shared_tuning()});
  const std::jthread operator_on_call([&] {
    await([&] { return workers.stats().succeeded == 9 && pending() == 1; });
    EXPECT_EQ(jobs.dead_letters(), 0);
    set_full(false);
  });
  from(jobs)
      .map(workers, [](const redis::entry& one) { one.at("n") == "0" ? boom() : void(); })
      .run();
  EXPECT_EQ(dead_letters().at(0).at("flyball-error"), "boom");
}

TEST_F(RedisFault, PassingRefusalsAreWaitedOutFromTheStart) {
  using setting = std::array<std::string, 3>;
  for (const auto& [name, bad, good] :
       {setting{"maxmemory", "1", "0"}, setting{"min-replicas-to-write", "1", "0"},
        setting{"maxclients", "1", "100"}}) {
    ask({"DEL", "jobs"});
    ask({"CONFIG", "SET", name, bad});
    std::once_flag mended;
    const detail::redis_command mend{"CONFIG", "SET", name, good};
    redis::consumer_options options = joining();
    options.on_warning = [&](std::string_view) { std::call_once(mended, [&] { ask(mend); }); };
    redis::consumer jobs(options);
    feed(3);
    EXPECT_EQ(from(jobs).run().succeeded, 3) << name;
  }
}

TEST_F(RedisFault, ADeadLetterThatIsRefusedForGoodCostsNoAcknowledgement) {
  feed(5);
  ask({"SET", "jobs:dead", "text"});
  pool workers(fixed(1));
  std::uint64_t done = 0;
  const auto run = [&] {
    from(redis::consumer(once()))
        .map(workers, [](const redis::entry& one) { one.at("n") == "0" ? boom() : void(); })
        .run([&](std::monostate) { ++done; });
  };
  EXPECT_TRUE(contains(error_of(run), "WRONGTYPE"));
  EXPECT_EQ(from(redis::consumer(joining(200ms))).run().succeeded, 5 - done);
}

TEST_F(RedisFault, ADeliveryThatNeverArrivedDoesNotCount) {
  feed(1);
  redis::consumer jobs(once(1h));
  std::vector<redis::entry> got;
  jobs.fetch(got, 1, {});
  const std::string name = ask({"XINFO", "CONSUMERS", "jobs", "g"}).items.at(0).items.at(1).text;
  feed(1);
  ask({"XREADGROUP", "GROUP", "g", name, "STREAMS", "jobs", ">"});
  ask({"CLIENT", "KILL", "TYPE", "normal"});
  got.clear();
  jobs.fetch(got, 1, {});
  EXPECT_EQ(got.at(0).deliveries, 1);
}

TEST_F(RedisFault, WhatADeadConsumerHeldRunsBeforeItIsBuried) {
  feed(3);
  deliver_to("dead");
  EXPECT_EQ(from(redis::consumer(once(200ms))).run().succeeded, 3);
}

TEST_F(RedisFault, ANewcomerGivesAConsumerTimeToRenewItsClaims) {
  feed(1);
  deliver_to("slow");
  const auto began = std::chrono::steady_clock::now();
  from(redis::consumer(joining(600ms))).run([&](const redis::entry&) {
    EXPECT_GE(std::chrono::steady_clock::now() - began, 400ms);
  });
  EXPECT_EQ(pending(), 0);
}

TEST_F(RedisFault, ATrimmedEntryStaysPendingWhileItRunsAndIsBuriedOnlyIfItIsLost) {
  for (const bool finishes : {true, false}) {
    feed(1);
    std::optional<redis::consumer> jobs(joining(900ms));
    std::vector<redis::entry> got;
    jobs->fetch(got, 1, {});
    ask({"XDEL", "jobs", got.at(0).id});
    std::jthread rival([&] { from(redis::consumer(joining(900ms))).run(); });
    std::this_thread::sleep_for(2s);
    EXPECT_EQ(pending(), 1);
    if (finishes) {
      jobs->acknowledge(std::array{receipt()});
      jobs->finish();
    }
    jobs.reset();
    rival.join();
    EXPECT_EQ(ask({"XLEN", "jobs:dead"}).number, finishes ? 0 : 1);
  }
}

TEST_F(RedisFault, SeveralConsumersBuryEachTrimmedEntryOnce) {
  feed(200);
  deliver_to("dead");
  ask({"XTRIM", "jobs", "MAXLEN", "0"});
  std::array<std::jthread, 3> consumers;
  for (std::jthread& one : consumers)
    one = std::jthread([&] { from(redis::consumer(joining(200ms))).run(); });
  for (std::jthread& one : consumers) one.join();
  EXPECT_EQ(dead_letters().size(), 200);
}

TEST_F(RedisFault, AnOldEntrysEndDoesNotSettleANewOneWithItsId) {
  for (const bool same_consumer : {true, false}) {
    std::array<redis::consumer, 2> jobs{redis::consumer(joining()), redis::consumer(joining())};
    for (const std::string value : {"old", "new"}) {
      ask({"DEL", "jobs"});
      ask({"XADD", "jobs", "1-0", "n", value});
      std::vector<redis::entry> got;
      jobs.at(value == "old" || same_consumer ? 0 : 1).fetch(got, 1, {});
      EXPECT_EQ(got.at(0).at("n"), value);
    }
    jobs[0].acknowledge(std::array{receipt()});
    jobs[0].finish();
    EXPECT_EQ(pending(), 1);
  }
}

TEST_F(RedisFault, TheNamesOfDeadConsumersAreRemoved) {
  redis::consumer_options options = joining(100ms);
  options.drain = false;
  redis::consumer jobs(options);
  ask({"XGROUP", "CREATECONSUMER", "jobs", "g", "dead"});
  std::stop_source stop;
  const std::jthread watcher([&] {
    await([&] {
      const auto all = ask({"XINFO", "CONSUMERS", "jobs", "g"}).items;
      return std::ranges::none_of(all, [](const auto& one) { return one.items[1].text == "dead"; });
    });
    stop.request_stop();
  });
  EXPECT_EQ(from(jobs).run({.stop = stop.get_token()}).fetched, 0);
}

TEST_F(RedisFault, ARunThatHoldsNothingDoesNotWaitForALostServer) {
  std::stop_source cancel;
  redis::consumer_options options = joining();
  options.reconnect_for = 1h;
  options.on_warning = [&](std::string_view) { cancel.request_stop(); };
  redis::consumer jobs(options);
  crash();
  EXPECT_FALSE(from(jobs).run({.cancel = cancel.get_token()}).complete);
}

TEST_F(RedisFault, ACheckpointIsRefusedBeforeAnyEntryIsTaken) {
  feed(1);
  redis::consumer jobs(joining());
  const std::filesystem::path file = folder() / "checkpoint";
  EXPECT_TRUE(contains(error_of([&] { from(jobs).run({.checkpoint_file = file}); }), "start over"));
  EXPECT_FALSE(exists(file));
  EXPECT_EQ(from(jobs).run().succeeded, 1);
}

// The rights are those that docs/redis.md lists.
TEST_F(RedisFault, AUserWithFewRightsWorksThroughASocketWithThePasswordFromTheEnvironment) {
  setenv("FLYBALL_REDIS_PASSWORD", "word", 1);  // NOLINT(concurrency-mt-unsafe)
  for (const std::string scripts : {"+eval", "-eval"}) {
    ask({"DEL", "jobs", "jobs:dead"});
    ask({"ACL",       "SETUSER", "worker",      "reset", "on",      ">word",   "~jobs*",
         "+ping",     "+select", "+xadd",       "+xack", "+xclaim", "+xgroup", "+xinfo",
         "+xpending", "+xrange", "+xreadgroup", "+get",  "+set",    "+time",   scripts});
    feed(2);
    deliver_to("dead");
    feed(3);
    redis::consumer_options options = joining(200ms);
    options.url = "unix://worker:@" + socket_path() + "?db=3";
    redis::consumer jobs(options);
    pool workers({.tuning = jobs.shared_tuning()});
    const auto handle = [](const redis::entry& one) { one.at("n") == "2" ? boom() : void(); };
    EXPECT_EQ(from(jobs).map(workers, handle).run().succeeded, 4);
    EXPECT_EQ(jobs.dead_letters(), 1);
    EXPECT_EQ(pending(), 0);
  }
  unsetenv("FLYBALL_REDIS_PASSWORD");  // NOLINT(concurrency-mt-unsafe)
}

TEST_F(RedisFault, AServerThatQuotesThePasswordIsNotRepeated) {
  crash();
  start({"--rename-command", "AUTH", "", "--requirepass", ""});
  const std::string message = error_of([&] {
    const redis::consumer jobs({.url = "redis://:made-up@" + place(), .stream = "s", .group = "g"});
  });
  EXPECT_TRUE(message.ends_with("AUTH: ERR unknown command")) << message;
}

}  // namespace
}  // namespace flyball::test
