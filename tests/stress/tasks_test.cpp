// Every operation of one pool at once, from several threads, until one of them shuts the pool down.
#include <memory>

#include "stress/rounds.hpp"

namespace flyball::test {
namespace {

struct books {
  std::atomic<long> alive = 0;
  std::atomic<long> accepted = 0;
  std::atomic<long> runs = 0;
  std::atomic<long> repeated_runs = 0;
  std::atomic<long> thrown = 0;
  std::atomic<long> delivered = 0;
  std::atomic<long> timers_withdrawn = 0;
};

class storm {
 public:
  explicit storm(unsigned seed) : seed_(seed), pool_(settings(seed, books_)) {}

  void run_and_check() {
    {
      std::vector<std::jthread> threads;
      threads.reserve(4);
      for (unsigned i = 0; i < 4; ++i)
        threads.emplace_back([this, i] { drive(4 * seed_ + i, i == 0); });
    }
    pool_.shutdown();
    const stats after = pool_.stats();
    EXPECT_EQ(books_.alive, 0);
    EXPECT_EQ(books_.repeated_runs, 0);
    EXPECT_EQ(books_.delivered, books_.thrown);
    EXPECT_EQ(after.succeeded + after.failed, books_.runs);
    EXPECT_EQ(books_.runs + after.cancelled + books_.timers_withdrawn, books_.accepted);
    EXPECT_EQ(after.queued + after.threads + after.running + after.blocked, 0);
  }

 private:
  // Counts its copies, to find one destroyed twice or never.
  struct token {
    explicit token(books& all) : counts(&all) { ++counts->alive; }
    token(token&& other) noexcept : counts(other.counts), ran(other.ran) { ++counts->alive; }
    token(const token&) = delete;
    token& operator=(const token&) = delete;
    token& operator=(token&&) = delete;
    ~token() { --counts->alive; }

    books* counts;
    bool ran = false;
  };

  static options settings(unsigned seed, books& counts) {
    std::minstd_rand random(seed + 1);
    random.discard(3);
    return {.max_threads = 1 + random() % 12,
            .queue_capacity = std::size_t{1} << random() % 12,
            .tuning = {.patience = 5ms},
            .idle = {.initial = 100us, .min = 100us, .max = 2ms},
            .on_error = [&counts](const std::exception_ptr&) { ++counts.delivered; },
            .rate = seed % 4 == 1 ? rate_limit{.starts = 200'000, .burst = 4} : rate_limit{},
            .each_destination = {
                .max_limit = 1 + random() % 8,
                .rate = seed % 4 == 2 ? rate_limit{.starts = 50'000, .burst = 2} : rate_limit{}}};
  }

  auto job(unsigned seed, int depth) {
    return [this, seed, depth, mine = token(books_)]() mutable {
      books_.repeated_runs += std::exchange(mine.ran, true) ? 1 : 0;
      work(seed, depth);
    };
  }

  void work(unsigned seed, int depth) {
    ++books_.runs;
    std::minstd_rand random(seed);
    random.discard(2);
    switch (random() % 32) {
      case 0: ++books_.thrown; throw planned_error();
      case 1: this_task::fail(); break;
      case 2: std::this_thread::sleep_for(1us * (random() % 200)); break;
      case 3: this_task::overloaded(100us); break;
      case 4: {
        const blocking_scope waiting;
        std::this_thread::yield();
        break;
      }
      case 5:
      case 6:
        if (depth < 2) submit_something(random, depth + 1);
        break;
      default: break;
    }
  }

  void fork_and_join(unsigned seed, int depth, task_group* parent);
  void submit_something(std::minstd_rand& random, int depth);
  void submit_unguarded(std::minstd_rand& random, int depth);

  void drive(unsigned seed, bool ends_it) {
    std::minstd_rand random(seed + 1);
    random.discard(3);
    for (auto steps = random() % 400; steps > 0; --steps) {
      switch (random() % 24) {
        case 0: pool_.resize(1 + random() % 2, 2 + random() % 10); break;
        case 1:
          pool_.pause();
          pool_.resume();
          break;
        case 2: static_cast<void>(pool_.wait_for(1us * (random() % 300))); break;
        case 3: EXPECT_FALSE(pool_.metrics().empty()); break;
        default: submit_something(random, 0);
      }
    }
    if (ends_it || seed % 5 == 0)
      pool_.shutdown(random() % 2 == 0 ? shutdown_mode::drain : shutdown_mode::cancel);
  }

  unsigned seed_;
  books books_;
  pool pool_;
};

// Children use this frame, so one that outlives the group's wait is a fault for the sanitizers too.
void storm::fork_and_join(unsigned seed, int depth, task_group* parent) {
  ++books_.runs;
  std::minstd_rand random(seed);
  random.discard(2);
  if (random() % 8 == 0) static_cast<void>(this_task::stop_token());
  if (random() % 16 == 0) std::this_thread::yield();
  if (random() % 64 == 0 && parent != nullptr) parent->cancel();
  books children;
  try {
    task_group group(pool_);
    const auto child = [&](task_group* of) {
      return
          [this, of, depth, next = static_cast<unsigned>(random()),
           mine = token(of != nullptr ? children : books_)] { fork_and_join(next, depth - 1, of); };
    };
    std::vector<future<void>> futures;
    const auto most = random() % 32 == 0 ? 24 : 4;
    for (auto left = depth > 0 ? random() % most : 0; left > 0; --left, ++books_.accepted) {
      switch (random() % 16) {
        case 0: pool_.post(child(nullptr)); break;
        case 1:
          if (parent != nullptr) parent->post(child(nullptr));
          if (parent != nullptr) break;
          [[fallthrough]];
        case 2:
        case 3: futures.push_back(pool_.submit(child(nullptr))); break;
        case 4: group.post("tree", child(&group)); break;
        default: group.post(child(&group));
      }
    }
    if (random() % 16 == 0) static_cast<void>(group.wait_for(10us));
    for (future<void>& one : futures) {
      if (random() % 8 == 0) one.cancel();
      if (random() % 4 != 0) one.get();
    }
    if (random() % 4 != 0) group.wait();
  } catch (const pool_closed&) {     // NOLINT(bugprone-empty-catch): nothing was accepted
  } catch (const task_cancelled&) {  // NOLINT(bugprone-empty-catch): the pool counts it
  }
  EXPECT_EQ(children.alive, 0);
}

void storm::submit_something(std::minstd_rand& random, int depth) {
  try {
    submit_unguarded(random, depth);
  } catch (const planned_error&) {
    ++books_.delivered;
  } catch (const pool_closed&) {     // NOLINT(bugprone-empty-catch): nothing was accepted
  } catch (const task_cancelled&) {  // NOLINT(bugprone-empty-catch): the pool counts it
  }
}

void storm::submit_unguarded(std::minstd_rand& random, int depth) {
  const auto level = static_cast<priority>(random() % 3);
  const auto quiet = [this] { ++books_.runs; };
  const destination where(std::to_string(random() % 4), random() % 3);
  switch (random() % 11) {
    case 6:
      for (auto left = random() % 20; left > 0; --left, ++books_.accepted)
        pool_.post(where, job(random(), depth));
      break;
    case 0: books_.accepted += pool_.try_post(job(random(), depth), level) ? 1 : 0; break;
    case 1: {
      auto result = random() % 2 == 0 ? pool_.submit(where, job(random(), depth))
                                      : pool_.submit(job(random(), depth), level);
      ++books_.accepted;
      if (random() % 4 == 0) result.cancel();
      if (random() % 3 != 0) result.get();
      break;
    }
    case 2: {
      const timer later = pool_.post_after(1us * (random() % 500), job(random(), depth));
      ++books_.accepted;
      if (random() % 2 == 0) books_.timers_withdrawn += later.cancel() ? 1 : 0;
      break;
    }
    case 3: {
      task_group group(pool_);
      for (auto left = random() % 70; left > 0; --left, ++books_.accepted) {
        auto body = [quiet, mine = token(books_)] { quiet(); };
        if (left % 4 == where.weight) {
          group.post(where, std::move(body));
        } else {
          group.post(std::move(body), level);
        }
      }
      if (random() % 3 == 0) group.cancel();
      group.wait();
      break;
    }
    case 4: {
      const std::vector<int> items(random() % 300);
      try {
        pool_.for_each(items, [&](int) { quiet(); });
      } catch (const task_cancelled&) {  // NOLINT(bugprone-empty-catch): the pool counts them
      }
      books_.accepted += std::ssize(items);
      break;
    }
    case 5:
      pool_.post([this, seed = random()] { fork_and_join(seed, 6, nullptr); }, level);
      ++books_.accepted;
      break;
    default:
      for (auto left = random() % 20; left > 0; --left, ++books_.accepted)
        pool_.post(job(random(), depth), level);
  }
}

TEST(Stress, EachAcceptedTaskRunsOnceOrIsCountedAsCancelled) {
  play_rounds(6, 32, [](unsigned seed) { storm(seed).run_and_check(); });
}

}  // namespace
}  // namespace flyball::test
