// Tells a task that has computed from one that has waited, also when it had to share its core: only
// one that waits gives the core up of its own accord.
#pragma once

#include <sys/resource.h>

#include <chrono>
#include <utility>

#include <flyball/observation.hpp>

#include "control/constants.hpp"

namespace flyball::detail {

// For one thread.
class wait_detector {
 public:
  // For the task that has just ended. One that took no time is not worth a system call.
  [[nodiscard]] bool has_only_computed(seconds duration) {
    if (duration < observation::instant) return true;
    const usage before = std::exchange(last_, read());
    return last_.waits == before.waits || last_.cpu - before.cpu > constants::computing * duration;
  }

 private:
  struct usage {
    long waits;
    seconds cpu;
  };

  [[nodiscard]] static usage read() {
    const auto length = [](timeval time) {
      return std::chrono::seconds(time.tv_sec) + std::chrono::microseconds(time.tv_usec);
    };
    rusage used{};
    getrusage(RUSAGE_THREAD, &used);
    // NOLINTNEXTLINE(*-union-access)
    return {.waits = used.ru_nvcsw, .cpu = length(used.ru_utime) + length(used.ru_stime)};
  }

  usage last_ = read();
};

}  // namespace flyball::detail
