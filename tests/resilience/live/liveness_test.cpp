#include <flyball/liveness.hpp>

#include <sys/resource.h>
#include <sys/socket.h>

#include <mutex>

#include <flyball/replicas.hpp>

#include "loopback_port.hpp"
#include "scheduler/pools.hpp"
#include "support/files.hpp"

namespace flyball::test {
namespace {

class killable_server {
 public:
  [[nodiscard]] std::string name() const { return port_.name(); }
  void start() { listener_ = port_.listen(); }
  void kill() { listener_ = {}; }

 private:
  workloads::loopback_port port_;
  detail::descriptor listener_ = port_.listen();
};

class liveness_log {
 public:
  // Probes of three pings in 60 ms, every 100 ms.
  liveness_options options(decltype(liveness_options::ping) ping = {}) {
    return {.probing = {.goal = fixed_period{100ms}, .ping_timeout = 20ms},
            .ping = std::move(ping),
            .on_failed = [this](const std::string& node) { note("-" + node); },
            .on_recovered = [this](const std::string& node) { note("+" + node); }};
  }
  std::vector<std::string> lines() {
    const std::lock_guard guard(mutex_);
    return lines_;
  }
  void await_line(const std::string& line) {
    await([&] { return std::ranges::count(lines(), line) > 0; });
  }

 private:
  void note(std::string line) {
    const std::lock_guard guard(mutex_);
    lines_.push_back(std::move(line));
  }

  std::mutex mutex_;
  std::vector<std::string> lines_;
};

void await_pings(const liveness_monitor& monitor, std::uint64_t more) {
  const std::uint64_t wanted = monitor.stats().pings + more;
  await([&] { return monitor.stats().pings >= wanted; });
}

TEST(LivenessMonitor, SeesAServerDieAndReturnWhileThePoolIsJammed) {
  pool workers(fixed(1, 1));
  gate door;
  occupy(workers, door);
  workers.post([] {});
  std::array<killable_server, 3> servers;
  liveness_log log;
  liveness_monitor monitor(workers, log.options());
  for (const killable_server& server : servers) EXPECT_TRUE(monitor.add(server.name()));
  EXPECT_FALSE(monitor.add(servers[0].name()));
  await_pings(monitor, 6);
  const std::string victim = servers[1].name();
  servers[1].kill();
  log.await_line("-" + victim);
  EXPECT_FALSE(monitor.status(victim)->up);
  servers[1].start();
  log.await_line("+" + victim);
  EXPECT_EQ(log.lines().size(), 2);
  door.open();
}

TEST(LivenessMonitor, DropsADeadReplicaBeforeARequestFindsOut) {
  pool workers;
  std::array<killable_server, 2> servers;
  replica_set replicas(workers, {servers[0].name(), servers[1].name()},
                       [](const std::string&, const std::stop_token&) { return true; });
  liveness_log log;
  const liveness_monitor monitor(workers, replicas, log.options());
  const auto request = [&] {
    return replicas.submit([](const std::string& name, const std::stop_token&) { return name; })
        .get();
  };
  const std::size_t favourite = request() == servers[0].name() ? 0 : 1;
  killable_server& victim = servers[favourite];
  killable_server& other = servers[1 - favourite];
  victim.kill();
  log.await_line("-" + victim.name());
  const std::uint64_t attempts = replicas.status()[favourite].attempts;
  for (int i = 0; i < 20; ++i) EXPECT_EQ(request(), other.name());
  EXPECT_EQ(replicas.status()[favourite].attempts, attempts);

  victim.start();
  other.kill();
  log.await_line("+" + victim.name());
  log.await_line("-" + other.name());
  EXPECT_EQ(request(), victim.name());
  EXPECT_THROW(liveness_monitor(workers, replicas, {.probing = {.set = node_set::dynamic}}),
               std::invalid_argument);
}

TEST(LivenessMonitor, RunningOutOfDescriptorsKillsNobody) {
#ifdef __SANITIZE_ADDRESS__
  GTEST_SKIP() << "the sanitizers need descriptors of their own";
#endif
  std::atomic<int> warnings = 0;
  pool workers({.on_warning = [&](std::string_view) { ++warnings; }});
  const killable_server server;
  liveness_log log;
  liveness_monitor monitor(workers, log.options());
  monitor.add(server.name());
  await_pings(monitor, 1);
  rlimit usual{};
  getrlimit(RLIMIT_NOFILE, &usual);
  const rlimit few{3, usual.rlim_max};
  setrlimit(RLIMIT_NOFILE, &few);
  await_pings(monitor, 5);
  setrlimit(RLIMIT_NOFILE, &usual);
  EXPECT_EQ(warnings, 1);
  EXPECT_TRUE(log.lines().empty());
}

TEST(LivenessMonitor, NamesWhatIsWrong) {
  pool workers;
  liveness_monitor monitor(workers);
  for (const char* name : {"", "127.0.0.1", "127.0.0.1:", ":80", "127.0.0.1:70000", "::1:80"}) {
    EXPECT_TRUE(contains(error_of([&] { monitor.add(name); }), "host:port")) << name;
  }
  EXPECT_EQ(monitor.stats().nodes, 0);
  EXPECT_THROW(liveness_monitor(workers, {.ping = ping_function()}), std::invalid_argument);
  EXPECT_THROW(liveness_monitor(workers, {.probing = {.ping_timeout = 0s}}), std::invalid_argument);
}

TEST(LivenessMonitor, APingFunctionNeedsNeitherAWorkerNorRoomInTheQueue) {
  pool workers(fixed(1, 1));
  gate door;
  occupy(workers, door);
  workers.post([] {});
  liveness_log log;
  liveness_monitor monitor(workers,
                           log.options([](const std::string& node) { return node == "a"; }));
  monitor.add("a");
  monitor.add("b");
  log.await_line("-b");
  await([&] { return monitor.status("a")->up; });
  door.open();
  workers.wait();
}

TEST(LivenessMonitor, APingFunctionThatHangsOrThrowsIsNoAnswer) {
  std::atomic<int> errors = 0;
  std::atomic<int> hanging = 0;
  pool workers({.on_error = [&](const std::exception_ptr&) { ++errors; }});
  gate door;
  liveness_log log;
  liveness_monitor monitor(workers, log.options([&](const std::string& node) {
    if (node == "throws") boom();
    ++hanging;
    door.pass();
    return true;
  }));
  monitor.add("hangs");
  monitor.add("throws");
  log.await_line("-hangs");
  log.await_line("-throws");
  await_pings(monitor, 12);
  EXPECT_LE(hanging, 3);
  EXPECT_GE(errors, 1);
  door.open();
  log.await_line("+hangs");
}

TEST(LivenessMonitor, HandlesAHundredThousandNodesWithoutAWorker) {
  constexpr int nodes = 100'000;
  pool workers;
  liveness_log log;
  std::optional<liveness_monitor> monitor;
  liveness_options options = log.options([&](const std::string& node, std::uint64_t sequence) {
    if (node != "77777") monitor->ping_response(node, sequence);
  });
  options.probing = {.goal = fixed_period{1s}, .ping_timeout = 250ms, .loss_rate = 0};
  monitor.emplace(workers, options);
  for (int i = 0; i < nodes; ++i) monitor->add(std::to_string(i));
  log.await_line("-77777");
  await([&] { return monitor->stats().pings >= nodes; });
  EXPECT_EQ(log.lines().size(), 1);
  EXPECT_EQ(workers.stats().threads, 0);
  workers.shutdown();
}

TEST(LivenessMonitor, MayBeDestroyedFromItsCallbackOrAfterItsPool) {
  auto workers = std::make_unique<pool>();
  std::unique_ptr<liveness_monitor> monitor;
  gate added;
  std::atomic<int> calls = 0;
  liveness_log log;
  liveness_options options = log.options([](const std::string&) { return false; });
  liveness_monitor survivor(*workers, options);
  survivor.add("a");
  options.on_failed = [&](const std::string&) {
    added.pass();
    monitor.reset();
    ++calls;
  };
  monitor = std::make_unique<liveness_monitor>(*workers, options);
  for (const char* node : {"a", "b", "c"}) monitor->add(node);
  added.open();
  await([&] { return calls > 0; });
  workers.reset();
  EXPECT_EQ(calls, 1);
  EXPECT_TRUE(survivor.remove("a"));
}

TEST(LivenessMonitor, NoCallOutlastsItWhileThreadsChangeTheSet) {
  pool workers;
  for (int round = 0; round < 10; ++round) {
    std::atomic<int> calls = 0;
    const auto ping = [&calls](const std::string&) { return ++calls % 3 == 0; };
    auto monitor = std::make_unique<liveness_monitor>(
        workers, liveness_options{.probing = {.goal = latency_target{5ms}, .ping_timeout = 1ms},
                                  .ping = ping});
    workers.for_each(std::views::iota(0, 400), [&](int i) {
      const std::string node = std::to_string(i % 37);
      if (!monitor->add(node)) i % 5 == 0 ? void(monitor->remove(node)) : monitor->alive(node);
    });
    await([&] { return calls > 100; });
    monitor.reset();
    const int at_the_end = calls;
    workers.wait();
    EXPECT_EQ(calls, at_the_end);
  }
}

}  // namespace
}  // namespace flyball::test
