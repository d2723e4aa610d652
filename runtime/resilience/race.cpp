#include "resilience/race.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <utility>
#include <vector>

#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

class race final : public race_handle, public alarm, public std::enable_shared_from_this<race> {
 public:
  race(std::shared_ptr<scheduler> owner, const race_terms& terms, std::unique_ptr<race_rules> rules,
       attempt_body body)
      : owner_(std::move(owner)), terms_(terms), rules_(std::move(rules)), body_(std::move(body)) {}

  void start(std::shared_ptr<future_core> result) override;
  std::shared_ptr<void> take_result() override;
  void call_off() noexcept override;
  void ring() noexcept override;
  void dropped() noexcept override;

 private:
  using lock = std::unique_lock<std::mutex>;
  using ending = race_rules::ending;
  static constexpr clock::time_point never = clock::time_point::max();
  // At an attempt without a timeout. Later looks come at twice its age.
  static constexpr seconds first_look = std::chrono::milliseconds(100);

  // An attempt that is under way and has not been asked to stop.
  struct runner {
    std::size_t number = 0;
    std::stop_source stop{};
    clock::time_point began = clock::now();
    bool overran = false;
  };

  struct verdict {
    std::shared_ptr<void> value{};
    std::exception_ptr error{};
  };

  // Stands in the queue for the attempt that is wanted.
  struct entry : ticket {
    explicit entry(std::shared_ptr<race> whose) : self(std::move(whose)) {}
    void operator()() const { self->run_attempt(); }
    void cancel() const noexcept { self->cancel(); }
    [[nodiscard]] static bool spent() noexcept { return false; }
    std::shared_ptr<race> self;
  };

  void run_attempt();
  void cancel() noexcept;
  void queue_extra() noexcept;

  // All under the mutex. Those that take the lock release it.
  void conclude(lock guard, std::size_t number, verdict reached, bool failed);
  void follow_failure(lock guard, std::size_t number, verdict reached);
  void decide(lock guard, verdict reached);
  [[nodiscard]] bool newest_is_to_be_followed();
  [[nodiscard]] std::stop_source cut_newest();
  void want_attempt();
  void wake_at(clock::time_point when);

  std::shared_ptr<scheduler> owner_;
  race_terms terms_;
  clock::time_point deadline_ = deadline_after(terms_.deadline.value_or(seconds::max()));

  std::mutex mutex_;
  std::condition_variable changed_;
  std::unique_ptr<race_rules> rules_;
  attempt_body body_;
  std::shared_ptr<future_core> result_;  // which holds this race in turn, until the decision
  std::vector<runner> running_;
  std::size_t begun_ = 0;
  std::size_t on_threads_ = 0;  // attempts, stopped ones too
  std::size_t retries_ = 0;
  bool wanted_ = true;     // an attempt is waiting for a thread
  bool unqueued_ = false;  // and the pool has refused it: the next to end queues it
  clock::time_point retry_at_ = never;
  bool decided_ = false;
  bool failure_owed_ = false;  // to the tuner, for a missed deadline
  verdict verdict_;            // before the decision, the latest failure
};

void race::start(std::shared_ptr<future_core> result) {
  result_ = std::move(result);
  try {
    if (deadline_ != never) owner_->timers().set(shared_from_this(), deadline_);
    owner_->post(task(entry(shared_from_this())), priority::normal, when_full::wait);
  } catch (...) {
    call_off();
    throw;
  }
}

void race::run_attempt() {
  worker& self = *worker::current();
  lock guard(mutex_);
  if (!std::exchange(wanted_, false)) {
    self.frame().booked = true;
    return;
  }
  unqueued_ = false;
  ++on_threads_;
  const std::size_t number = begun_;
  attempt_body body = body_;
  verdict reached;
  try {
    const std::string replica = rules_->begin();
    ++begun_;
    std::stop_source stop = running_.emplace_back(runner{.number = number}).stop;
    wake_at(deadline_after(rules_->timeout(number).value_or(first_look)));
    guard.unlock();
    const std::stop_callback with_pool(owner_->stop_token(), [&stop] { stop.request_stop(); });
    reached.value = body(replica, stop.get_token());
  } catch (...) {
    this_task::fail();
    reached.error = std::current_exception();
  }
  if (guard) guard.unlock();
  body = nullptr;
  conclude(lock(mutex_), number, std::move(reached), self.frame().result != outcome::success);
}

void race::conclude(lock guard, std::size_t number, verdict reached, bool failed) {
  worker& self = *worker::current();
  --on_threads_;
  const auto mine = std::ranges::find(running_, number, &runner::number);
  if (decided_ || (mine == running_.end() && number < begun_)) {
    // It was asked to stop, which is neither progress nor a fault of the service.
    self.frame().booked = !std::exchange(failure_owed_, false);
    // A missed deadline is not the item's fault.
    if (self.frame().result == outcome::bad_item) self.frame().result = outcome::failure;
    this_task::fail();
    const bool refused = std::exchange(unqueued_, false) && wanted_;
    guard.unlock();
    if (refused) queue_extra();
    return;
  }
  self.book();
  if (mine == running_.end()) {  // the rules had nowhere to send it
    if (running_.empty()) decide(std::move(guard), std::move(reached));
    return;
  }
  const bool interrupted = mine->stop.stop_requested();
  ending how = failed ? ending::failed : ending::completed;
  if (self.frame().result == outcome::bad_item) how = ending::bad_item;
  rules_->end(number, interrupted ? ending::cut : how, clock::now() - mine->began);
  running_.erase(mine);
  if (failed && !interrupted) {
    follow_failure(std::move(guard), number, std::move(reached));
  } else {
    decide(std::move(guard), std::move(reached));
  }
}

void race::follow_failure(lock guard, std::size_t number, verdict reached) {
  std::swap(verdict_, reached);
  if (wanted_ || !running_.empty()) {
    const bool refused = std::exchange(unqueued_, false);
    wake_at(clock::now());
    guard.unlock();
    if (refused) queue_extra();
  } else if (!terms_.backoff || begun_ >= terms_.max_attempts ||
             !rules_->may_follow(number, std::nullopt)) {
    decide(std::move(guard), std::exchange(verdict_, {}));
  } else if (*terms_.backoff > seconds(0)) {
    retry_at_ = deadline_after(*terms_.backoff * std::exp2(retries_++));
    if (!owner_->timers().set(shared_from_this(), retry_at_)) {
      decide(std::move(guard), std::exchange(verdict_, {}));
    }
  } else {
    want_attempt();
    guard.unlock();
    queue_extra();
  }
}

// If not, it sees to being asked again when that may have changed.
bool race::newest_is_to_be_followed() {
  runner& newest = running_.back();
  const seconds ran = clock::now() - newest.began;
  const std::optional<seconds> timeout = rules_->timeout(newest.number);
  if (!timeout || ran < *timeout) {
    wake_at(deadline_after(timeout ? *timeout - ran : std::max(ran, first_look)));
    return false;
  }
  if (!std::exchange(newest.overran, true)) rules_->overran(newest.number);
  if (begun_ >= terms_.max_attempts) return false;
  if (rules_->may_follow(newest.number, ran)) return true;
  wake_at(deadline_after(ran));
  return false;
}

void race::ring() noexcept {
  lock guard(mutex_);
  if (decided_) return;
  const clock::time_point now = clock::now();
  if (now >= deadline_) {
    failure_owed_ = true;
    decide(std::move(guard), {.error = std::make_exception_ptr(deadline_exceeded())});
    return;
  }
  const bool retry = now >= retry_at_;
  const bool follow = !retry && !wanted_ && !running_.empty() && newest_is_to_be_followed();
  if (retry || follow) want_attempt();
  wake_at(std::min(deadline_, retry_at_));
  std::stop_source cut(std::nostopstate);
  if (follow && terms_.action == when_slow::restart) cut = cut_newest();
  guard.unlock();
  if (retry || follow) queue_extra();
  cut.request_stop();
}

void race::dropped() noexcept {
  lock guard(mutex_);
  if (!decided_ && retry_at_ != never) decide(std::move(guard), std::exchange(verdict_, {}));
}

std::stop_source race::cut_newest() {
  const runner newest = std::move(running_.back());
  running_.pop_back();
  rules_->end(newest.number, ending::cut, clock::now() - newest.began);
  return newest.stop;
}

void race::want_attempt() {
  wanted_ = true;
  retry_at_ = never;
  changed_.notify_all();
}

// Ahead of the queue, or a backlog would add its whole wait to the slowest calls.
void race::queue_extra() noexcept {
  try {
    owner_->post(task(entry(shared_from_this())), priority::high, when_full::exceed);
  } catch (...) {
    lock guard(mutex_);
    if (decided_ || !wanted_) return;
    if (on_threads_ > 0 && owner_->own_worker() == nullptr) {
      // A pool that is draining takes work only from its own tasks, so a hedge becomes a restart.
      unqueued_ = true;
      if (running_.empty()) return;
      const std::stop_source cut = cut_newest();
      guard.unlock();
      ask_to_stop(cut);
    } else if (running_.empty()) {
      verdict last = std::exchange(verdict_, {});
      if (!last.value && !last.error) last.error = std::current_exception();
      decide(std::move(guard), std::move(last));
    } else {
      wanted_ = false;
    }
  }
}

void race::wake_at(clock::time_point when) {
  if (when != never) owner_->timers().set(shared_from_this(), when);
}

void race::decide(lock guard, verdict reached) {
  const auto self = shared_from_this();
  decided_ = true;
  wanted_ = false;
  std::swap(verdict_, reached);
  const std::vector<runner> losers = std::exchange(running_, {});
  for (const runner& one : losers) rules_->end(one.number, ending::cut, clock::now() - one.began);
  const auto rules = std::move(rules_);
  attempt_body body = std::exchange(body_, nullptr);
  const auto result = std::move(result_);
  changed_.notify_all();
  guard.unlock();
  owner_->timers().clear(*this);
  for (const runner& one : losers) ask_to_stop(one.stop);
  body = nullptr;
  if (result) result->settle(owner_->errors());
}

void race::cancel() noexcept {
  lock guard(mutex_);
  if (!running_.empty()) {  // they are told by the pool, and the first to end decides
    wanted_ = false;
    return;
  }
  const auto result = result_;
  guard.unlock();
  if (result) result->cancel();
  call_off();
}

void race::call_off() noexcept {
  lock guard(mutex_);
  if (decided_) return;
  const auto unsettled = std::move(result_);
  decide(std::move(guard), {.error = std::make_exception_ptr(task_cancelled())});
}

std::shared_ptr<void> race::take_result() {
  worker* const self = owner_->own_worker();
  lock guard(mutex_);
  while (!decided_) {
    const bool mine = wanted_;
    guard.unlock();
    if (mine) {
      task next([this] { run_attempt(); });
      self->run_nested(next);
    } else {
      const blocking_scope stand_in;
      lock waiting(mutex_);
      changed_.wait(waiting, [this] { return decided_ || wanted_; });
    }
    guard.lock();
  }
  // The attempts are counted, and the wait for them is not.
  if (self != nullptr) self->frame().booked = true;
  const verdict reached = std::exchange(verdict_, {});
  if (reached.error) std::rethrow_exception(reached.error);
  return reached.value;
}

}  // namespace

void race_terms::check() const {
  require(max_attempts >= 1, "max_attempts must be at least 1");
  require(!deadline || *deadline > seconds(0), "a deadline must be above 0");
  require(!backoff || backoff->count() >= 0, "a backoff must be 0 or more");
}

std::shared_ptr<race_handle> make_race(std::shared_ptr<scheduler> owner, const race_terms& terms,
                                       std::unique_ptr<race_rules> rules, attempt_body body) {
  owner->require_same_process();
  return std::make_shared<race>(std::move(owner), terms, std::move(rules), std::move(body));
}

}  // namespace flyball::detail
