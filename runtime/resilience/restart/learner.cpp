#include <flyball/restart.hpp>

#include <algorithm>
#include <chrono>
#include <map>
#include <mutex>

#include "resilience/restart/policy.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball {
namespace detail {

class learner_core : public std::enable_shared_from_this<learner_core> {
 public:
  learner_core(scheduler& owner, const restart_learner_options& options)
      : owner_(owner.weak_from_this()), policy_(options) {}

  std::uint64_t begin() {
    const std::lock_guard guard(mutex_);
    running_.emplace_hint(running_.end(), begun_, clock::now());
    return begun_++;
  }

  void end(std::uint64_t number, std::optional<timed_attempt> seen) {
    std::unique_lock guard(mutex_);
    running_.erase(number);
    if (seen) policy_.observe(*seen);
    if (policy_.refit_due()) ask_for_refit(std::move(guard));
  }

  std::optional<seconds> timeout() {
    const std::lock_guard guard(mutex_);
    return policy_.timeout();
  }

  std::optional<seconds> timeout_of(std::uint64_t number) {
    // When attempts hang, nothing ends that would bring a refit about.
    constexpr seconds stale = std::chrono::milliseconds(50);
    std::unique_lock guard(mutex_);
    const std::optional<seconds> found = policy_.timeout_of(number);
    if (found) return found;
    const clock::time_point now = clock::now();
    if (now - std::max(running_.at(number), fitted_at_) < stale) return found;
    if (const auto last = policy_.last_resort(); last && now - running_.at(number) >= *last) {
      return last;
    }
    ask_for_refit(std::move(guard));
    return found;
  }

 private:
  void ask_for_refit(std::unique_lock<std::mutex> guard) {
    const auto owner = owner_.lock();
    if (fitting_ || !owner || !owner->in_same_process() || owner->stopped()) return;
    fitting_ = true;
    guard.unlock();
    owner->conclude_aside(task([self = shared_from_this()] { self->refit(); }));
  }

  void refit() {
    std::unique_lock guard(mutex_);
    restart_refit fit = policy_.begin_refit();
    fitted_at_ = clock::now();
    for (const auto& [number, began] : running_) {
      fit.attempts.push_back({.duration = fitted_at_ - began, .censored = true});
    }
    guard.unlock();
    fit.run();
    guard.lock();
    fitting_ = false;
    policy_.adopt(fit);
    if (policy_.refit_due()) ask_for_refit(std::move(guard));
  }

  std::weak_ptr<scheduler> owner_;
  std::mutex mutex_;
  restart_policy policy_;
  std::uint64_t begun_ = 0;
  std::map<std::uint64_t, clock::time_point> running_;
  bool fitting_ = false;
  clock::time_point fitted_at_;
};

}  // namespace detail

restart_learner::restart_learner(pool& workers, const restart_learner_options& options)
    : core_(std::make_shared<detail::learner_core>(detail::scheduler_of(workers), options)) {}

restart_learner::attempt restart_learner::begin() { return attempt(core_); }

std::optional<seconds> restart_learner::timeout() const { return core_->timeout(); }

restart_learner::attempt::attempt(std::shared_ptr<detail::learner_core> core)
    : core_(std::move(core)), number_(core_->begin()) {}

restart_learner::attempt& restart_learner::attempt::operator=(attempt&& other) noexcept {
  if (this != &other) {
    end(std::nullopt);
    core_ = std::move(other.core_);
    number_ = other.number_;
  }
  return *this;
}

restart_learner::attempt::~attempt() { end(std::nullopt); }

std::optional<seconds> restart_learner::attempt::timeout() const {
  return core_ ? core_->timeout_of(number_) : std::nullopt;
}

void restart_learner::attempt::completed(seconds took) { end({{.duration = took}}); }

void restart_learner::attempt::cut(seconds ran) { end({{.duration = ran, .censored = true}}); }

void restart_learner::attempt::end(std::optional<timed_attempt> seen) {
  if (const auto core = std::exchange(core_, nullptr)) core->end(number_, seen);
}

}  // namespace flyball
