// What steers a simulated pool: flyball's controller, a rival, or a policy of your own.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <memory>

#include <flyball/controller.hpp>

namespace flyball::models {

// The calls mean what they do on flyball::controller.
class policy {
 public:
  policy() = default;
  policy(const policy&) = delete;
  policy(policy&&) = delete;
  policy& operator=(const policy&) = delete;
  policy& operator=(policy&&) = delete;
  virtual ~policy() = default;

  // `shortest` is the duration of the quickest success in the interval; zero if there was none.
  virtual void observe(moment now, const observation& seen, seconds shortest) = 0;
  [[nodiscard]] virtual std::size_t limit() const = 0;
  [[nodiscard]] virtual seconds interval() const = 0;
  [[nodiscard]] virtual seconds hold() const { return seconds(0); }
  [[nodiscard]] virtual std::uint64_t failure_alarm() const {
    return std::numeric_limits<std::uint64_t>::max();
  }
  [[nodiscard]] virtual bool paced() const { return false; }
};

// Makes a fresh policy for each run; a sweep calls it from several threads.
using policy_factory = std::function<std::unique_ptr<policy>()>;

// The very controller that the pool runs.
[[nodiscard]] policy_factory tcc(const controller_options& options = {});

[[nodiscard]] policy_factory fixed(std::size_t threads);

// One more thread each round; half as many after a round with a failure or with a mean duration
// above `timeout`.
[[nodiscard]] policy_factory aimd(seconds timeout, std::size_t max_limit = 1024);

// The TCC paper's versions of TCP Vegas, which keep between 1 and 3 tasks queued. Vegas+ takes the
// shortest duration ever seen as the unloaded one; Vegas++ is told the true mean. As TCP Vegas
// does on a loss, both give up a quarter of their threads after a failure.
[[nodiscard]] policy_factory vegas_plus(std::size_t max_limit = 1024);
[[nodiscard]] policy_factory vegas_plus_plus(seconds unloaded, std::size_t max_limit = 1024);

}  // namespace flyball::models
