// Seeded rounds, in which threads lose their processors at random where they hand over.
// FLYBALL_STRESS_SECONDS lengthens each test, and FLYBALL_STRESS_SEED picks the first seed.
#pragma once

#include <unistd.h>

#include <array>
#include <charconv>
#include <csignal>
#include <cstdlib>
#include <random>

#include "scheduler/pools.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball::test {

struct planned_error {};

// Each is "once in so many", or 0 for never.
struct mischief {
  static inline std::atomic<unsigned> seed{0};
  static inline std::atomic<unsigned> yields{0};
  static inline std::atomic<unsigned> refusals{0};

  static bool strikes(unsigned once_in) {
    static std::atomic<unsigned> threads{0};
    thread_local std::minstd_rand random(seed + 7919 * ++threads);
    return once_in > 0 && random() / 16 % once_in == 0;
  }
  static void perhaps_yield() {
    if (!strikes(yields)) return;
    if (strikes(32)) {
      std::this_thread::sleep_for(100us);
    } else {
      std::this_thread::yield();
    }
  }
  static bool perhaps_refuse() { return strikes(refusals); }
};

inline unsigned from_environment(const char* name, unsigned otherwise) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return text != nullptr ? std::stoul(text) : otherwise;
}

// The watchdog ends a round that hangs, and names its seed. On a busy machine each yield costs a
// time slice, so rounds with many hand-overs must yield less often: once in `most_yields`.
template <class F>
void play_rounds(unsigned usual_seconds, unsigned most_yields, const F& play) {
  const auto until = std::chrono::steady_clock::now() +
                     1s * from_environment("FLYBALL_STRESS_SECONDS", usual_seconds);
  const unsigned first = from_environment("FLYBALL_STRESS_SEED", 1);
  detail::test_hooks::on_handover = mischief::perhaps_yield;
  detail::test_hooks::thread_refusal = mischief::perhaps_refuse;
  std::signal(SIGALRM, [](int) {
    std::array<char, 32> text{"hung at seed "};
    const char* const end = std::to_chars(&text[13], &text.back(), mischief::seed.load()).ptr;
    [[maybe_unused]] const auto written = write(STDERR_FILENO, text.data(), end - text.data());
    std::abort();
  });
  unsigned seed = first;
  for (; std::chrono::steady_clock::now() < until && !testing::Test::HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    alarm(120);
    mischief::seed = seed;
    mischief::yields = std::array{0U, most_yields, 8 * most_yields}[seed % 3];
    play(seed);
  }
  detail::test_hooks::on_handover = nullptr;
  detail::test_hooks::thread_refusal = nullptr;
  std::cout << "seeds " << first << " to " << seed - 1 << '\n';
}

}  // namespace flyball::test
