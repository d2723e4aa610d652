// The whole library at once, on two pools that use each other, until they are shut down.
#include <flyball/limiter.hpp>
#include <flyball/liveness.hpp>
#include <flyball/replicas.hpp>
#include <flyball/restart.hpp>

#include <list>
#include <mutex>
#include <set>

#include "scheduler/coroutine.hpp"
#include "scheduler/scheduler.hpp"
#include "stress/rounds.hpp"

namespace flyball::test {
namespace {

class dice {
 public:
  explicit dice(unsigned seed) : random_(seed + 1) { random_.discard(3); }
  unsigned operator()(unsigned below = 1U << 20U) { return random_() / 16 % below; }
  bool once_in(unsigned count) { return (*this)(count) == 0; }

 private:
  std::minstd_rand random_;
};

// Owned by a thing that was handed to the library, which must let go of it in the end.
class claim {
 public:
  claim(std::atomic<long>& open, bool slow) : open_(&open), slow_(slow) { ++open; }
  claim(const claim&) = delete;
  claim(claim&&) = delete;
  claim& operator=(const claim&) = delete;
  claim& operator=(claim&&) = delete;
  ~claim() {
    if (slow_) std::this_thread::sleep_for(300us);
    --*open_;
  }

  void use_once() { EXPECT_FALSE(used_.exchange(true)); }

 private:
  std::atomic<long>* open_;
  bool slow_;
  std::atomic<bool> used_{false};
};

// The events of one run, and the checks on what becomes of them.
class audited_source : public source<int> {
 public:
  audited_source(int count, std::size_t window) : count_(count), window_(window) {}

  bool fetch(std::vector<int>& into, std::size_t most, std::stop_token /*stop*/) override {
    while (into.size() < most && given_ < count_) into.push_back(given_++);
    return given_ < count_;
  }
  void acknowledge(std::span<const receipt> ended) override {
    for (const receipt& one : ended) {
      EXPECT_TRUE(receipts_.insert(one.position).second);
      EXPECT_EQ(one.fate == event_fate::done, ended_.contains(one.position));
    }
  }
  void finish() override { ++finishes_; }

  void end(int event) {
    EXPECT_LE(given_ - ended_.size(), window_);
    EXPECT_TRUE(ended_.insert(event).second);
  }
  void check_checkpoint(int position) const {
    EXPECT_EQ(std::distance(ended_.begin(), ended_.lower_bound(position)), position);
  }
  void check_end() const {
    EXPECT_EQ(finishes_, 1);
    EXPECT_EQ(receipts_.size(), given_);
  }

 private:
  int count_;
  std::size_t window_;
  std::atomic<int> given_{0};
  std::set<int> ended_;
  std::set<int> receipts_;
  int finishes_ = 0;
};

// What an attempt returns. It is whole unless it saw that it was asked to stop.
struct page {
  int number = 0;
  bool whole = true;
};

class world {
 public:
  explicit world(unsigned seed) : seed_(seed) {
    dice roll(seed);
    for (side& one : sides_) build(one, roll);
    permits_.emplace(controller_options{.max_limit = most_permits},
                     limiter_options{.rate = some_rate(roll), .timer = *sides_[0].workers});
    monitor_.emplace(*sides_[0].workers, *sides_[1].replicas, monitoring());
  }

  void run_and_check() {
    mischief::refusals = seed_ % 4 == 0 ? 3 : 0;
    {
      std::list<std::jthread> drivers;
      for (unsigned i = 0; i < 3; ++i) drivers.emplace_back([this, i] { drive(3 * seed_ + i); });
      dice roll(~seed_);
      std::this_thread::sleep_for(1us * roll(20'000));
      end(roll);
    }
    mischief::refusals = 0;
    monitor_.reset();
    for (side& one : sides_) one.replicas.reset();
    for (future<page>& call : calls_) {
      ASSERT_TRUE(call.ready());
      expecting_refusals([&] { EXPECT_TRUE(call.get().whole); });
    }
    await([this] { return permits_->poll() >= 0s && open_ == 0; });
    EXPECT_EQ(permits_->in_use(), 0);
    for (side& one : sides_) {
      const stats after = one.workers->stats();
      EXPECT_EQ(after.queued + after.threads + after.running + after.blocked, 0);
      EXPECT_EQ(one.connections, 0);
    }
  }

 private:
  static constexpr std::size_t most_permits = 3;

  struct side {
    std::size_t max_threads = 1;
    std::atomic<long> connections{0};
    per_worker<std::optional<claim>> connection;
    std::atomic<bool> frozen{false};
    std::atomic<std::size_t> starts_while_frozen{0};
    std::optional<pool> workers;
    std::optional<restarter> calls;
    std::optional<replica_set> replicas;
  };

  // What any callback may do.
  static void misbehave(side& one) {
    if (mischief::strikes(8)) std::this_thread::sleep_for(500us);
    if (mischief::strikes(400)) one.workers->shutdown(shutdown_mode::cancel);
    if (mischief::strikes(8)) throw planned_error();
  }

  static rate_limit some_rate(dice& roll) {
    return roll.once_in(4) ? rate_limit{.starts = 20'000, .burst = 1 + roll(4)} : rate_limit{};
  }
  static destination somewhere(dice& roll) { return {std::to_string(roll(3)), 1.0 * roll(3)}; }

  static void build(side& one, dice& roll) {
    one.max_threads = 1 + roll(6);
    one.workers.emplace(options{.min_threads = roll.once_in(2) ? one.max_threads : 1,
                                .max_threads = one.max_threads,
                                .queue_capacity = std::size_t{1} << roll(10),
                                .tuning = {.patience = 5ms},
                                .idle = {.initial = 100us, .min = 100us, .max = 2ms},
                                .on_error =
                                    [&one](const std::exception_ptr& error) {
                                      expecting_refusals([&] { std::rethrow_exception(error); });
                                      misbehave(one);
                                    },
                                .on_warning = [](std::string_view) {},
                                .on_decision = [&one](const decision&) { misbehave(one); },
                                .on_worker_start =
                                    [&one](std::size_t number) {
                                      EXPECT_LT(number, one.max_threads);
                                      one.connection->emplace(one.connections, true);
                                      EXPECT_LE(one.connections, one.max_threads);
                                      misbehave(one);
                                    },
                                .on_worker_stop = [&one](std::size_t) { misbehave(one); },
                                .rate = some_rate(roll),
                                .each_destination = {.rate = some_rate(roll)}});
    one.calls.emplace(*one.workers,
                      restarter_options{.action = static_cast<when_slow>(roll(2)),
                                        .deadline = roll.once_in(2) ? 1us * (1 + roll(5000)) : 1h,
                                        .backoff = 1us * roll(2000),
                                        .budget = ample(),
                                        .learner = impatient(*one.workers)});
    const auto probe = [](const std::string&, const std::stop_token& stop) {
      if (mischief::strikes(4)) await_stop(stop);
      return !mischief::strikes(4);
    };
    one.replicas.emplace(*one.workers, std::vector<std::string>{"a", "b"}, probe,
                         replica_set_options{.initial_timeout = 300us,
                                             .time_to_live = 5ms,
                                             .probe_interval = 2ms,
                                             .probe_timeout = 2ms});
  }

  static std::shared_ptr<retry_budget> ample() {
    return std::make_shared<retry_budget>(retry_budget_options{.reserve = 20, .per_second = 2000});
  }
  static std::shared_ptr<restart_learner> impatient(pool& workers) {
    return std::make_shared<restart_learner>(
        workers, restart_learner_options{.initial = 300us, .min_timeout = 0s});
  }

  liveness_options monitoring() {
    const auto ping = [this](const std::string&) {
      misbehave(sides_[0]);
      return !mischief::strikes(2);
    };
    const auto hear = [this](const std::string&) { misbehave(sides_[0]); };
    return {.probing = {.goal = fixed_period{10ms}, .ping_timeout = 1ms},
            .ping = ping_function(ping),
            .on_failed = hear,
            .on_recovered = hear};
  }

  // Any other exception fails the test.
  template <class F>
  static void expecting_refusals(const F& action) {
    // NOLINTBEGIN(bugprone-empty-catch)
    try {
      action();
    } catch (const planned_error&) {
    } catch (const pool_closed&) {
    } catch (const task_cancelled&) {
    } catch (const task_failed&) {
    } catch (const deadline_exceeded&) {
    } catch (const no_replica&) {
    } catch (const std::system_error&) {  // no thread
    } catch (const std::exception& other) {
      EXPECT_TRUE(contains(other.what(), "no other thread"));
    }
    // NOLINTEND(bugprone-empty-catch)
  }

  std::shared_ptr<claim> new_claim(dice& roll) {
    return std::make_shared<claim>(open_, roll.once_in(30));
  }

  // The body of any task, item, handler or attempt.
  void work(side& here, unsigned seed, int depth) {
    here.starts_while_frozen += here.frozen ? 1 : 0;
    dice roll(seed);
    switch (roll(24)) {
      case 0: throw planned_error();
      case 1: this_task::fail(); break;
      case 2: this_task::overloaded(1us * roll(500)); break;
      case 8: this_task::set_weight(roll(3)); break;
      case 3:
      case 4: std::this_thread::sleep_for(1us * roll(600)); break;
      case 5: {
        const blocking_scope waiting;
        if (depth < 2) act(roll, depth + 1);
        break;
      }
      case 6:
      case 7:
        if (depth < 2) act(roll, depth + 1);
        break;
      default: break;
    }
  }

  auto job(side& here, dice& roll, int depth) {
    return [this, &here, seed = roll(), depth, mine = new_claim(roll)] {
      mine->use_once();
      work(here, seed, depth);
    };
  }

  page attempt(side& here, int number, int depth, const std::stop_token& stop) {
    work(here, seed_ + ++attempts_, depth);
    return {.number = number, .whole = !stop.stop_requested()};
  }

  detached hop(side* from, side* to, unsigned seed, std::shared_ptr<claim> mine) {
    try {
      co_await from->workers->schedule();
      co_await to->workers->schedule();
      work(*to, seed, 2);
    } catch (...) {  // NOLINT(bugprone-empty-catch): it has been resumed, which is all that counts
    }
    mine->use_once();
  }

  detached await_things(side* there, unsigned seed, std::shared_ptr<claim> mine) {
    dice roll(seed);
    try {
      std::vector<future<void>> parts;
      parts.push_back(there->workers->submit(somewhere(roll), job(*there, roll, 2)));
      parts.push_back(sides_.at(roll(2)).workers->submit(job(*there, roll, 2)));
      if (roll.once_in(4)) parts.front().cancel();
      if (roll.once_in(2)) co_await when_any(parts);
      co_await when_all(std::move(parts));
      limiter::permit granted = co_await permits_->co_acquire(somewhere(roll));
      granted.release();
    } catch (...) {  // NOLINT(bugprone-empty-catch): it has been resumed, which is all that counts
    }
    mine->use_once();
  }

  void complete_later(const page& got, completion<page> done) {
    EXPECT_TRUE(got.whole);
    dice roll(seed_ + ++attempts_);
    if (roll.once_in(16)) throw planned_error();
    auto finish = [&got, how = roll(12), later = std::move(done)]() mutable {
      if (how == 0) later.overloaded(200us);
      if (how > 1)
        later.succeed({.number = got.number, .whole = !later.stop_token().stop_requested()});
    };
    if (roll.once_in(3)) {
      finish();
    } else {
      std::thread(std::move(finish)).detach();
    }
  }

  void act(dice& roll, int depth);
  void use_future(side& there, dice& roll, int depth);
  void use_group(side& there, dice& roll, int depth);
  void use_call(side& there, dice& roll, int depth);
  void use_limiter(dice& roll);
  void use_stream(side& there, dice& roll, int depth, const std::stop_source& cancel);

  void drive(unsigned seed) {
    dice roll(seed);
    for (unsigned steps = roll(60); steps > 0; --steps) {
      side& there = sides_.at(roll(2));
      switch (roll(16)) {
        case 0: there.workers->resize(1, 1 + roll(there.max_threads)); break;
        case 1:
          there.workers->pause();
          there.workers->resume();
          break;
        default: expecting_refusals([&] { act(roll, 0); });
      }
    }
  }

  // Nothing can start for an hour, so whatever is cancelled must end without the pool's help.
  void freeze(side& there, dice& roll) {
    there.workers
        ->submit([&there] {
          this_task::overloaded(1h);
          there.frozen = there.workers->stats().held;
        })
        .get();
    std::stop_source cancel;
    const std::jthread canceller([&cancel, after = 1us * roll(2000)] {
      std::this_thread::sleep_for(after);
      cancel.request_stop();
    });
    use_stream(there, roll, 2, cancel);
  }

  void end(dice& roll) {
    const bool freezes = roll.once_in(3);
    if (freezes) expecting_refusals([&] { freeze(sides_.at(roll(2)), roll); });
    std::list<std::jthread> closers;
    for (side& one : sides_) {
      const auto mode = freezes || roll.once_in(2) ? shutdown_mode::cancel : shutdown_mode::drain;
      closers.emplace_back([&one, mode] { one.workers->shutdown(mode); });
    }
    closers.clear();
    // Each thread, and each guest, may have been just about to start one.
    for (const side& one : sides_)
      EXPECT_LE(one.starts_while_frozen, sides_[0].max_threads + sides_[1].max_threads);
  }

  unsigned seed_;
  std::atomic<long> open_{0};
  std::atomic<unsigned> attempts_{0};
  std::array<side, 2> sides_;
  std::optional<limiter> permits_;
  std::optional<liveness_monitor> monitor_;
  std::mutex mutex_;
  std::list<future<page>> calls_;  // that nobody has waited for
};

void world::act(dice& roll, int depth) {
  side& there = sides_.at(roll(2));
  const auto item = [&, seed = roll()](int number) { work(there, seed + number, depth + 1); };
  switch (roll(14)) {
    case 12: await_things(&there, roll(), new_claim(roll)); break;
    case 13:
      for (unsigned left = roll(8); left > 0; --left)
        there.workers->post(somewhere(roll), job(there, roll, depth));
      break;
    case 0:
      for (unsigned left = roll(8); left > 0; --left)
        there.workers->post(job(there, roll, depth), static_cast<priority>(roll(3)));
      break;
    case 1: {
      const timer later = there.workers->post_after(1us * roll(3000), job(there, roll, depth));
      if (roll.once_in(2)) later.cancel();
      break;
    }
    case 2: there.workers->for_each(std::views::iota(0, static_cast<int>(roll(20))), item); break;
    case 3: there.workers->for_each(std::list{1, 2, 3, 4, 5}, item); break;
    case 4: hop(&sides_.at(roll(2)), &there, roll(), new_claim(roll)); break;
    case 5: use_group(there, roll, depth); break;
    case 6:
    case 7: use_call(there, roll, depth); break;
    case 8: use_limiter(roll); break;
    case 9: use_stream(there, roll, depth + 1, std::stop_source()); break;
    default: use_future(there, roll, depth);
  }
}

void world::use_future(side& there, dice& roll, int depth) {
  auto result = roll.once_in(3) ? there.workers->submit(somewhere(roll), job(there, roll, depth))
                                : there.workers->submit(job(there, roll, depth),
                                                        static_cast<priority>(roll(3)));
  if (roll.once_in(4) && result.cancel()) {
    EXPECT_TRUE(result.cancelled());
  }
  if (roll.once_in(4)) static_cast<void>(result.wait_for(1us * roll(200)));
  if (!roll.once_in(4)) result.get();
}

void world::use_group(side& there, dice& roll, int depth) {
  task_group group(*there.workers);
  for (unsigned left = roll(12); left > 0; --left) group.post(job(there, roll, depth + 1));
  if (roll.once_in(3)) group.post(somewhere(roll), job(there, roll, depth + 1));
  if (roll.once_in(3)) group.cancel();
  group.wait();
}

void world::use_call(side& there, dice& roll, int depth) {
  const auto body = [this, &there, depth, mine = new_claim(roll)](const std::stop_token& stop) {
    return attempt(there, 0, depth + 1, stop);
  };
  future<page> result =
      roll.once_in(2)
          ? there.calls->submit(body)
          : there.replicas->submit(
                [body](const std::string&, const std::stop_token& stop) { return body(stop); });
  if (roll.once_in(6)) result.cancel();
  if (roll.once_in(2)) {
    EXPECT_TRUE(result.get().whole);
    return;
  }
  const std::lock_guard guard(mutex_);
  calls_.push_back(std::move(result));
}

void world::use_limiter(dice& roll) {
  if (roll.once_in(3)) {
    std::stop_source stop;  // NOLINT(misc-const-correctness): only libstdc++ would allow it
    const auto done = [mine = new_claim(roll)](std::optional<limiter::permit> granted) {
      mine->use_once();
      if (granted) granted->release(outcome::success, 2);
    };
    permits_->async_acquire(somewhere(roll), done, stop.get_token());
    if (roll.once_in(2)) stop.request_stop();
  } else if (roll.once_in(2)) {
    permits_->async_acquire([this, mine = new_claim(roll)](limiter::permit granted) {
      mine->use_once();
      EXPECT_LE(permits_->in_use(), most_permits);
      granted.release();
    });
  } else if (auto granted = permits_->try_acquire_for(1us * roll(500))) {
    std::this_thread::sleep_for(1us * roll(200));
    if (roll.once_in(8)) granted->release_overloaded(200us);
    granted->release();
  }
}

void world::use_stream(side& there, dice& roll, int depth, const std::stop_source& cancel) {
  const std::size_t window = 1 + roll(16);
  audited_source events(static_cast<int>(roll(40)), window);
  side& second = sides_.at(roll(2));
  const std::stop_source stop;
  const auto bury = [&](int event, const std::exception_ptr& error) {
    EXPECT_FALSE(detail::means_shutdown(error));
    events.end(event);
  };
  stage_options<int> early{
      .retry = {.max_attempts = 1 + roll(3), .backoff = 100us, .budget = ample()}};
  if (!roll.once_in(4)) early.dead_letter = bury;
  if (roll.once_in(2)) early.key = [](int event) { return event % 3; };
  if (roll.once_in(3)) early.destination = [](int event) { return event % 2; };
  if (roll.once_in(4)) early.restart = impatient(*there.workers);
  const auto first = [&, ends_at = static_cast<int>(roll(80)),
                      ender = roll.once_in(2) ? cancel : stop](int event,
                                                               const std::stop_token& asked) {
    if (event == ends_at) std::stop_source(ender).request_stop();
    return attempt(there, event, depth, asked);
  };
  const auto then = [&](page& got, const std::stop_token& asked) {
    EXPECT_TRUE(got.whole);
    return attempt(second, got.number, depth, asked);
  };
  const auto sink = [&, breaks_at = static_cast<int>(roll(200))](page got) {
    EXPECT_TRUE(got.whole);
    if (got.number == breaks_at) throw planned_error();
    events.end(got.number);
  };
  const auto bury_page = [&](page got, const std::exception_ptr& error) {
    bury(got.number, error);
  };
  const run_options settings{
      .ordered = roll.once_in(2),
      .window = window,
      .stop = stop.get_token(),
      .cancel = cancel.get_token(),
      .on_checkpoint = [&](std::uint64_t at) { events.check_checkpoint(static_cast<int>(at)); },
      .checkpoint_interval = 0s};
  expecting_refusals([&] {
    auto pages = from(events).map(*there.workers, first, early);
    if (roll.once_in(3)) {
      pages = std::move(pages).map_async<page>(*second.workers,
                                               std::bind_front(&world::complete_later, this),
                                               {.dead_letter = bury_page});
    } else {
      pages = std::move(pages).map(*second.workers, then, {.dead_letter = bury_page});
    }
    const run_summary summary = std::move(pages).run(sink, settings);
    EXPECT_EQ(summary.fetched, summary.succeeded + summary.failed + summary.unfinished);
  });
  events.check_end();
}

TEST(Stress, EachAcceptedThingSettlesOnceWhateverStops) {
  play_rounds(15, 2, [](unsigned seed) { world(seed).run_and_check(); });
}

}  // namespace
}  // namespace flyball::test
