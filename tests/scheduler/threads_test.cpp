// How a pool's threads begin and end, and what they inherit.
#include <pthread.h>
#include <sys/resource.h>

#include <cfenv>
#include <csignal>

#include "scheduler/pools.hpp"
#include "scheduler/test_hooks.hpp"
#include "scheduler/topology.hpp"

namespace flyball::test {
namespace {

bool blocks_signal(int number) {
  sigset_t blocked;
  pthread_sigmask(SIG_BLOCK, nullptr, &blocked);
  return sigismember(&blocked, number) == 1;
}

TEST(Threads, HaveTheStateOfTheCreatorAndNotOfThePoster) {
  const auto state = [] {
    return std::tuple(detail::allowed_processors(), blocks_signal(SIGUSR1), std::fegetround(),
                      sched_getscheduler(0));
  };
  pool workers;
  const auto creators = state();
  std::jthread([&] {
    detail::bind_this_thread({detail::allowed_processors().at(0)});
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    std::fesetround(FE_UPWARD);
    const sched_param none{};
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &none);
    EXPECT_EQ(workers.submit(state).get(), creators);
  }).join();
}

TEST(Threads, OnlyWorkersTakeSignals) {
  gate door;
  pool workers({.name = "deaf", .on_decision = [&](const decision&) { door.pass(); }});
  for (int i = 0; i < 50'000; ++i) workers.post([] { std::this_thread::sleep_for(1ms); });
  door.await_arrivals(1);
  int internal = 0;
  for (const auto& thread : std::filesystem::directory_iterator("/proc/self/task")) {
    std::ifstream status(thread.path() / "status");
    std::string word;
    if (!(status >> word >> word) || (word != "deaf-time" && word != "deaf-aid")) continue;
    while (status >> word && word != "SigBlk:") {
    }
    std::uint64_t blocked = 0;
    status >> std::hex >> blocked;
    EXPECT_NE(blocked & 1U << (SIGTERM - 1U), 0);
    ++internal;
  }
  EXPECT_GE(internal, 2);
  door.open();
  workers.shutdown(shutdown_mode::cancel);
}

TEST(Threads, HaveTheStackThatWasAskedFor) {
  constexpr std::size_t asked = std::size_t{40} << 20U;
  const auto own_stack = [] {
    pthread_attr_t attributes{};
    pthread_getattr_np(pthread_self(), &attributes);
    std::size_t size = 0;
    pthread_attr_getstacksize(&attributes, &size);
    pthread_attr_destroy(&attributes);
    return size;
  };
  EXPECT_GE(pool({.stack_size = asked}).submit(own_stack).get(), asked);
  EXPECT_TRUE(contains(error_of([] { pool({.stack_size = 100}); }), "stack_size"));
}

TEST(Threads, StartAndCloseTheirValuesSideBySide) {
  constexpr int count = 8;
  gate starting;
  gate closing;
  gate door;
  per_worker<std::shared_ptr<void>> link(
      [&] { return on_destruction([&] { closing.meet(count); }); });
  options settings = fixed(count);
  settings.on_worker_start = [&](std::size_t) {
    static_cast<void>(link.get());
    starting.meet(count);
  };
  pool workers(settings);
  workers.pause();
  for (int i = 0; i < count; ++i) workers.post([&] { door.meet(count); });
  workers.resume();
  workers.shutdown();
  EXPECT_EQ(workers.stats().succeeded, count);
}

TEST(Threads, ASlowStartHoldsUpNoOtherWorker) {
  gate slow;
  gate door;
  options settings = fixed(2);
  settings.on_worker_start = [&](std::size_t number) {
    if (number == 1) slow.pass();
  };
  pool workers(settings);
  occupy(workers, door);
  workers.post([] {});
  slow.await_arrivals(1);
  door.open();
  workers.wait();
  EXPECT_EQ(workers.submit([] { return 1; }).get(), 1);
  slow.open();
}

TEST(Threads, AStartThatHangsDoesNotKeepOthersFromStarting) {
  gate stuck;
  pool workers({.on_worker_start = [&](std::size_t number) {
    if (number < 2) stuck.pass();
  }});
  for (int i = 0; i < 10; ++i) workers.post([] {});
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 10);
  stuck.open();
}

TEST(Threads, CountUntilTheirValuesAreClosed) {
  gate closing;
  per_worker<std::shared_ptr<void>> link([&] { return on_destruction([&] { closing.pass(); }); });
  pool workers(fixed(2));
  gate both;
  for (int i = 0; i < 2; ++i) workers.post([&] { both.meet(link.get() ? 2 : 0); });
  workers.wait();
  workers.resize(1, 1);
  closing.await_arrivals(1);
  workers.resize(2, 2);
  gate again;
  for (int i = 0; i < 2; ++i) workers.post([&] { again.meet(2); });
  EXPECT_FALSE(workers.wait_for(30ms));
  EXPECT_EQ(workers.stats().threads_started, 2);
  closing.open();
  workers.wait();
}

TEST(Threads, OneThatWasRefusedIsTriedAgain) {
  static std::atomic<int> refusals;
  options settings = fixed(2);
  settings.on_warning = [](std::string_view) {};
  pool workers(settings);
  gate door;
  occupy(workers, door);
  refusals = 5;
  detail::test_hooks::thread_refusal = [] { return --refusals >= 0; };
  workers.post([&] { door.open(); });
  workers.wait();
  detail::test_hooks::thread_refusal = nullptr;
  EXPECT_LT(refusals, 0);
}

// With a real-time priority, a worker that only yielded would never let the producer finish.
TEST(Threads, SleepWhileTheyWaitForAPostThatIsUnderWay) {
  struct slow_to_queue {
    slow_to_queue(gate& given, int& count) : door(&given), moves(&count) {}
    slow_to_queue(slow_to_queue&& other) noexcept : door(other.door), moves(other.moves) {
      if (++*moves != 2) return;  // which is the move into the lane, under its lock
      door->open();
      std::this_thread::sleep_for(300ms);
    }
    slow_to_queue(const slow_to_queue&) = delete;
    slow_to_queue& operator=(const slow_to_queue&) = delete;
    slow_to_queue& operator=(slow_to_queue&&) = delete;
    ~slow_to_queue() = default;
    void operator()() const {}

    gate* door;
    int* moves;
  };
  const auto sleeps = [] {
    rusage used{};
    getrusage(RUSAGE_THREAD, &used);
    return used.ru_nvcsw;
  };
  pool workers(fixed(1));
  gate door;
  auto before = workers.submit([&] {
    door.pass();
    return sleeps();
  });
  door.await_arrivals(1);
  int moves = 0;
  workers.post(slow_to_queue(door, moves));
  EXPECT_GT(workers.submit(sleeps).get(), before.get() + 3);
}

}  // namespace
}  // namespace flyball::test
