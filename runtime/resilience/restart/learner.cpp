#include <flyball/restart.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <map>
#include <mutex>
#include <vector>

#include "resilience/restart/policy.hpp"
#include "scheduler/scheduler.hpp"
#include "scheduler/stripes.hpp"

namespace flyball {
namespace detail {

// An attempt is listed in the stripe of the thread that began it, and reads the timeout from a
// copy. While other stripes keep the policy busy, a stripe passes its reports on in batches.
class learner_core : public std::enable_shared_from_this<learner_core> {
 public:
  learner_core(scheduler& owner, const restart_learner_options& options)
      : long_share_(options.long_share), owner_(owner.weak_from_this()), policy_(options) {
    publish();
  }

  begun_attempt begin() {
    const std::size_t index = stripe_of_this_thread();
    stripe& home = stripes_[index];
    const std::lock_guard guard(home.mutex);
    // Each starts one further on, or all would have their long runs at the same time.
    if (!home.next_number) home.next_number = stripes_used_++;
    const begun_attempt one{
        .stripe = index, .number = (*home.next_number)++, .began = clock::now()};
    home.running.emplace_hint(home.running.end(), one.number, one.began);
    return one;
  }

  void end(const begun_attempt& one, std::optional<timed_attempt> seen) {
    stripe& home = stripes_[one.stripe];
    std::unique_lock own(home.mutex);
    home.running.erase(one.number);
    if (!seen) return;
    check_observation(*seen);
    home.held.push_back(*seen);
    if (home.held.size() < batch && one.began < home.hold_until && !seen->censored &&
        seen->duration < stale) {
      return;
    }
    std::unique_lock guard(mutex_);
    pass_on(home);
    own.unlock();
    if (policy_.refit_due()) ask_for_refit(std::move(guard));
  }

  [[nodiscard]] std::optional<seconds> timeout() const { return read(usual_); }

  std::optional<seconds> timeout_of(const begun_attempt& one) {
    if (const auto found = read(runs_long(one.number, long_share_) ? long_run_ : usual_)) {
      return found;
    }
    // When attempts hang, nothing ends that would bring a refit about.
    const clock::time_point now = clock::now();
    if (now - one.began < stale) return std::nullopt;
    std::unique_lock guard(mutex_);
    const std::optional<seconds> found = policy_.timeout_of(one.number);
    if (found || now - fitted_at_ < stale) return found;
    if (const auto last = policy_.last_resort(); last && now - one.began >= *last) return last;
    ask_for_refit(std::move(guard));
    return found;
  }

 private:
  // A report that is held is of a shorter attempt than this, which cannot move the last resort.
  static constexpr std::chrono::milliseconds stale{50};
  static constexpr std::size_t batch = 64;
  static constexpr seconds no_timeout{-1};

  struct alignas(cache_line) stripe {
    std::mutex mutex;
    std::optional<std::uint64_t> next_number;
    std::map<std::uint64_t, clock::time_point> running;
    std::vector<timed_attempt> held;
    clock::time_point hold_until;
    // When it last passed reports on, and how many the policy had had by then.
    clock::time_point passed_at;
    std::uint64_t observed = 0;
  };

  static std::optional<seconds> read(const std::atomic<seconds>& copy) {
    const seconds value = copy;
    return value == no_timeout ? std::nullopt : std::optional(value);
  }

  // An attempt reads only one of the two, so they need not change together.
  void publish() {
    const learned_timeout now =
        policy_.learned().value_or(learned_timeout{.usual = no_timeout, .long_run = no_timeout});
    if (usual_.load() != now.usual) usual_ = now.usual;
    if (long_run_.load() != now.long_run) long_run_ = now.long_run;
  }

  // Under both locks. Nothing is held back from a window that has room, as a stripe may fall
  // silent.
  void pass_on(stripe& home) {
    constexpr seconds busy_gap = std::chrono::microseconds(100);
    const clock::time_point now = clock::now();
    const auto from_others = static_cast<double>(observed_ - home.observed);
    for (const timed_attempt& seen : home.held) policy_.observe(seen);
    observed_ += home.held.size();
    publish();
    const bool busy = policy_.window_is_full() && from_others * busy_gap > now - home.passed_at;
    home.held.clear();
    home.hold_until = busy ? now + stale : clock::time_point::min();
    home.passed_at = now;
    home.observed = observed_;
  }

  void ask_for_refit(std::unique_lock<std::mutex> guard) {
    if (fitting_) return;
    const auto owner = owner_.lock();
    if (!owner || !owner->in_same_process() || owner->stopped()) return;
    fitting_ = true;
    guard.unlock();
    owner->conclude_aside(task([self = shared_from_this()] { self->refit(); }));
  }

  // It leaves held reports alone. None of them was cut, so together they could crowd the stalls out
  // of the window.
  void refit() {
    std::unique_lock guard(mutex_);
    restart_refit fit = policy_.begin_refit();
    fitted_at_ = clock::now();
    guard.unlock();
    for (stripe& one : stripes_) {
      const std::lock_guard own(one.mutex);
      const clock::time_point now = clock::now();
      for (const auto& [number, began] : one.running) {
        fit.attempts.push_back({.duration = now - began, .censored = true});
      }
    }
    fit.run();
    guard.lock();
    fitting_ = false;
    policy_.adopt(fit);
    publish();
    if (policy_.refit_due()) ask_for_refit(std::move(guard));
  }

  std::vector<stripe> stripes_{stripe_count()};
  std::atomic<std::uint64_t> stripes_used_{0};
  double long_share_;
  std::atomic<seconds> usual_{no_timeout};
  std::atomic<seconds> long_run_{no_timeout};
  std::weak_ptr<scheduler> owner_;

  alignas(cache_line) std::mutex mutex_;  // taken after a stripe's
  restart_policy policy_;
  std::uint64_t observed_ = 0;
  bool fitting_ = false;
  clock::time_point fitted_at_;
};

}  // namespace detail

restart_learner::restart_learner(pool& workers, const restart_learner_options& options)
    : core_(std::make_shared<detail::striped_owner<detail::learner_core>>(
          std::make_shared<detail::learner_core>(detail::scheduler_of(workers), options))) {}

restart_learner::attempt restart_learner::begin() { return attempt(core_->mine()); }

std::optional<seconds> restart_learner::timeout() const { return core_->mine()->timeout(); }

restart_learner::attempt::attempt(std::shared_ptr<detail::learner_core> core)
    : core_(std::move(core)), begun_(core_->begin()) {}

restart_learner::attempt& restart_learner::attempt::operator=(attempt&& other) noexcept {
  if (this != &other) {
    end(std::nullopt);
    core_ = std::move(other.core_);
    begun_ = other.begun_;
  }
  return *this;
}

restart_learner::attempt::~attempt() { end(std::nullopt); }

std::optional<seconds> restart_learner::attempt::timeout() const {
  return core_ ? core_->timeout_of(begun_) : std::nullopt;
}

void restart_learner::attempt::completed(seconds took) { end({{.duration = took}}); }

void restart_learner::attempt::cut(seconds ran) { end({{.duration = ran, .censored = true}}); }

void restart_learner::attempt::end(std::optional<timed_attempt> seen) {
  if (const auto core = std::exchange(core_, nullptr)) core->end(begun_, seen);
}

}  // namespace flyball
