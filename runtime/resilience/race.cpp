#include "resilience/race.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <mutex>
#include <utility>
#include <vector>

#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

// Less than this is the scheduler's own delay.
constexpr seconds shortest_look = std::chrono::milliseconds(10);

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
  bool must_not_be_lost = true;  // the error
  shutdown_effect effect = shutdown_effect::none;
};

// What a decision leaves to do. Each step may run users' code.
struct aftermath {
  std::vector<runner> losers;
  std::shared_ptr<future_core> result;
  std::shared_ptr<error_box> errors;
  shutdown_effect effect = shutdown_effect::none;
  attempt_body body;
  verdict superseded;
  std::unique_ptr<race_rules> rules;

  void stop_losers() const {
    for (const runner& one : losers) ask_to_stop(one.stop);
  }
  void settle() const {
    if (result) result->settle(errors, effect);
  }
};

bool on_timer_thread() { return timer_service::kept_by_this_thread() != nullptr; }

std::minstd_rand& jitter_of_this_thread() {
  static thread_local std::minstd_rand chance{std::random_device()()};
  return chance;
}

class race final : public race_handle, public alarm, public std::enable_shared_from_this<race> {
 public:
  race(std::shared_ptr<scheduler> owner, const race_terms& terms, std::unique_ptr<race_rules> rules,
       attempt_body body)
      : owner_(std::move(owner)), terms_(terms), rules_(std::move(rules)), body_(std::move(body)) {}

  void start(std::shared_ptr<future_core> result) override;
  restarts_made run_here(worker& self, const std::stop_token& stop);
  bool run_wanted(worker& self) override;
  std::shared_ptr<void> take_result() override;
  void call_off() noexcept override;
  void ring() noexcept override;
  void dropped() noexcept override;

 private:
  using lock = std::unique_lock<std::mutex>;
  using ending = race_rules::ending;
  static constexpr clock::time_point never = clock::time_point::max();

  // Stands in the queue for the attempt that is wanted.
  struct entry : ticket {
    entry(std::shared_ptr<race> whose, std::uint64_t given)
        : self(std::move(whose)), number(given) {}
    void operator()() const { self->run_from_queue(number); }
    void cancel() const noexcept { self->cut_off(); }
    [[nodiscard]] bool spent() const noexcept { return self->ticket_ != number; }

    std::shared_ptr<race> self;
    std::uint64_t number;
  };

  void queue_first();
  void run_from_queue(std::uint64_t number);
  void cut_off() noexcept;

  // All under the mutex. Those that take the lock release it.
  void run_attempt(worker& self, lock guard);
  void conclude(worker& self, lock guard, std::size_t number, verdict& reached);
  void follow_failure(lock guard, std::size_t number, verdict& reached);
  void follow(lock guard);
  void decide(lock guard, verdict reached);
  void expire(lock guard);
  void end_without_retry(lock guard);
  [[nodiscard]] bool newest_is_to_be_followed();
  [[nodiscard]] bool hedge_needs_a_thread();
  void cut(std::size_t index);
  void set_wanted(bool wanted);
  bool wake_at(clock::time_point when);

  std::shared_ptr<scheduler> owner_;
  race_terms terms_;
  clock::time_point deadline_ = deadline_after(terms_.deadline.value_or(seconds::max()));

  std::mutex mutex_;
  std::unique_ptr<race_rules> rules_;
  attempt_body body_;
  std::shared_ptr<future_core> result_;  // which holds this race in turn, until the decision
  std::vector<runner> running_;
  std::size_t begun_ = 0;
  std::size_t retries_ = 0;
  std::atomic<bool> wanted_{true};        // an attempt is waiting for a thread
  std::atomic<std::uint64_t> ticket_{0};  // the number of the one that is not spent, if any
  std::uint64_t tickets_ = 0;
  bool uses_queue_ = true;
  clock::time_point wanted_at_;
  clock::time_point retry_at_ = never;
  bool decided_ = false;
  bool concluded_ = false;     // by an attempt that was not asked to stop
  bool failure_owed_ = false;  // to the tuner, for a missed deadline
  verdict verdict_;            // before the decision, the latest failure
  std::optional<std::stop_callback<std::function<void()>>> with_pool_;
};

void race::start(std::shared_ptr<future_core> result) {
  std::stop_token of_pool = owner_->unshared_stop_token();
  result_ = std::move(result);
  set_wanted(true);
  try {
    queue_first();
  } catch (...) {
    // Nothing was accepted, so nothing is reported.
    lock guard(mutex_);
    const auto unsettled = std::exchange(result_, nullptr);
    guard.unlock();
    call_off();
    throw;
  }
  with_pool_.emplace(std::move(of_pool), [weak = weak_from_this()] {
    if (const auto self = weak.lock()) self->cut_off();
  });
}

// A full queue holds the caller only until the deadline, at which the timer decides.
void race::queue_first() {
  const std::uint64_t number = ticket_ = ++tickets_;
  const auto take_back = [&] {
    if (ticket_.exchange(0) != number) owner_->queue().count_spent(-1);
  };
  try {
    owner_->timers().start();
    wake_at(deadline_);
    task first(entry(shared_from_this(), number));
    if (owner_->post(std::move(first), priority::normal, when_full::wait, deadline_)) return;
  } catch (...) {
    take_back();
    throw;
  }
  take_back();
  if (!wake_at(deadline_)) dropped();
}

restarts_made race::run_here(worker& self, const std::stop_token& stop) {
  uses_queue_ = false;
  const std::stop_callback with_caller(stop, [keep = shared_from_this()] { keep->call_off(); });
  // Its first attempt is the task that the worker has already been given a slot for.
  if (wanted_) self.waive_next_draw();
  run_wanted(self);
  while (wanted_) {
    const turn mine(self, [this] { return wanted_.load(); });
    if (mine) {
      run_wanted(self);
    } else {
      call_off();
    }
  }
  const lock guard(mutex_);
  return {.begun = begun_, .concluded = concluded_};
}

void race::run_from_queue(std::uint64_t number) {
  worker& self = *worker::current();
  lock guard(mutex_);
  if (ticket_.compare_exchange_strong(number, 0)) {
    run_attempt(self, std::move(guard));
  } else {
    self.skip_ticket();
  }
}

bool race::run_wanted(worker& self) {
  lock guard(mutex_);
  if (!wanted_) return false;
  task next([&] { run_attempt(self, std::move(guard)); });
  self.run_nested(next);
  if (uses_queue_) self.drop_spent(false);
  return true;
}

void race::run_attempt(worker& self, lock guard) {
  set_wanted(false);
  self.frame().part_of = static_cast<awaited*>(result_.get());
  const std::size_t number = begun_;
  attempt_body body = body_;
  std::stop_token stop;
  verdict reached;
  try {
    const std::string replica = rules_->begin();
    ++begun_;
    stop = running_.emplace_back(runner{.number = number}).stop.get_token();
    wake_at(deadline_after(rules_->timeout(number).value_or(shortest_look)));
    guard.unlock();
    handover();
    self.frame().stop = &stop;
    reached.value = body(replica, stop);
  } catch (...) {
    this_task::fail();
    reached.error = std::current_exception();
  }
  self.frame().stop = nullptr;
  if (guard) guard.unlock();
  body = nullptr;
  if (self.frame().result != outcome::success && !reached.error)
    reached = {.error = std::make_exception_ptr(task_failed()), .must_not_be_lost = false};
  reached.effect = self.effect_of_shutdown(reached.error != nullptr);
  handover();
  if (owner_->stopped()) cut_off();
  conclude(self, lock(mutex_), number, reached);
}

// What is left in `reached` is dropped, by the caller and so outside the lock.
void race::conclude(worker& self, lock guard, std::size_t number, verdict& reached) {
  const auto mine = std::ranges::find(running_, number, &runner::number);
  if (decided_ || (mine == running_.end() && number < begun_)) {
    // It was asked to stop, which is neither progress nor a fault of the service.
    self.frame().booked = !std::exchange(failure_owed_, false);
    // A missed deadline is not the item's fault.
    if (self.frame().result == outcome::bad_item) self.frame().result = outcome::failure;
    this_task::fail();
    return;
  }
  self.book();
  concluded_ = true;
  if (mine == running_.end()) {  // the rules had nowhere to send it
    if (running_.empty()) decide(std::move(guard), std::move(reached));
    return;
  }
  // Another attempt would meet the same, and the service is not to blame.
  const bool lost_a_pool = reached.error && means_shutdown(reached.error);
  ending how = reached.error ? ending::failed : ending::completed;
  if (self.frame().result == outcome::bad_item || lost_a_pool) how = ending::bad_item;
  rules_->end(number, how, clock::now() - mine->began);
  running_.erase(mine);
  if (reached.error && !lost_a_pool) {
    follow_failure(std::move(guard), number, reached);
  } else {
    decide(std::move(guard), std::move(reached));
  }
}

void race::follow_failure(lock guard, std::size_t number, verdict& reached) {
  std::swap(verdict_, reached);
  if (wanted_ || !running_.empty()) {
    wake_at(clock::now());
    return;
  }
  if (terms_.backoff && begun_ < terms_.max_attempts && rules_->may_follow(number, std::nullopt)) {
    if (terms_.backoff->at_most(++retries_) <= seconds(0)) {
      follow(std::move(guard));
      return;
    }
    // Short of `never`, at which no alarm is set.
    retry_at_ = std::min(deadline_after(terms_.backoff->draw(retries_, jitter_of_this_thread())),
                         never - clock::duration(1));
    if (!wake_at(retry_at_)) end_without_retry(std::move(guard));
    return;
  }
  decide(std::move(guard), std::exchange(verdict_, {}));
}

// Ahead of the queue, or a backlog would add its whole wait to the slowest calls.
void race::follow(lock guard) {
  retry_at_ = never;
  set_wanted(true);
  if (!uses_queue_) return;
  try {
    const std::uint64_t number = ticket_ = ++tickets_;
    owner_->post(task(entry(shared_from_this(), number)), priority::high, when_full::follow_up);
  } catch (...) {
    ticket_ = 0;
    set_wanted(false);
    // After a cancel, the pool's stop request decides the call.
    if (!running_.empty() || owner_->workers().was_cancelled()) return;
    if (!verdict_.error) verdict_.error = std::current_exception();
    end_without_retry(std::move(guard));
  }
}

// If not, it sees to being asked again when that may have changed.
bool race::newest_is_to_be_followed() {
  runner& newest = running_.back();
  const seconds ran = clock::now() - newest.began;
  const std::optional<seconds> timeout = rules_->timeout(newest.number);
  if (timeout && ran < *timeout) {
    wake_at(deadline_after(*timeout - ran));
    return false;
  }
  if (timeout && !std::exchange(newest.overran, true)) rules_->overran(newest.number);
  if (timeout && begun_ >= terms_.max_attempts) return false;
  if (timeout && rules_->may_follow(newest.number, ran)) return true;
  // A timeout, or the budget, may come while the attempt runs.
  constexpr seconds longest_look = std::chrono::seconds(1);
  wake_at(
      deadline_after(std::min(std::max(ran / 2, timeout.value_or(shortest_look)), longest_look)));
  return false;
}

// Whether every slot has been taken for so long that its slow attempt is more likely lost than
// slow: 16 timeouts, or for timeouts of a second or more, two.
bool race::hedge_needs_a_thread() {
  constexpr seconds beyond_any_hiccup = std::chrono::milliseconds(250);
  const seconds timeout = wanted_at_ - running_.back().began;
  const seconds patience = std::clamp<seconds>(
      16 * timeout, beyond_any_hiccup, std::max<seconds>(2 * timeout, std::chrono::seconds(2)));
  const seconds waited = clock::now() - wanted_at_;
  if (waited >= patience && owner_->workers().is_full()) return true;
  wake_at(deadline_after(waited < patience ? patience - waited : std::max(patience, waited / 4)));
  return false;
}

void race::ring() noexcept {
  lock guard(mutex_);
  if (decided_) return;
  const clock::time_point now = clock::now();
  if (now >= deadline_) {
    expire(std::move(guard));
    return;
  }
  wake_at(deadline_);
  if (now >= retry_at_) {
    follow(std::move(guard));
  } else if (running_.empty()) {
    if (!wake_at(retry_at_)) end_without_retry(std::move(guard));
  } else if (wanted_) {
    if (hedge_needs_a_thread()) cut(0);
  } else if (newest_is_to_be_followed()) {
    if (terms_.action == when_slow::restart) {
      cut(running_.size() - 1);
    } else {
      wake_at(deadline_after(std::max<seconds>(now - running_.back().began, shortest_look)));
    }
    follow(std::move(guard));
  }
}

// The pool has drained while the call was waiting for its retry, or for room in the queue.
void race::dropped() noexcept {
  lock guard(mutex_);
  if (decided_) return;
  if (clock::now() >= deadline_) {
    expire(std::move(guard));
  } else if (retry_at_ != never) {
    end_without_retry(std::move(guard));
  }
}

void race::expire(lock guard) {
  failure_owed_ = true;
  decide(std::move(guard), {.error = std::make_exception_ptr(deadline_exceeded())});
}

void race::end_without_retry(lock guard) {
  verdict_.effect = std::max(verdict_.effect, shutdown_effect::denied_retry);
  decide(std::move(guard), std::exchange(verdict_, {}));
}

void race::cut(std::size_t index) {
  const runner slow = std::move(running_[index]);
  running_.erase(running_.begin() + static_cast<std::ptrdiff_t>(index));
  rules_->end(slow.number, ending::cut, clock::now() - slow.began);
  owner_->conclude_aside(task([stop = slow.stop] { ask_to_stop(stop); }));
}

void race::set_wanted(bool wanted) {
  wanted_ = wanted;
  if (wanted) wanted_at_ = clock::now();
  if (!wanted && ticket_.exchange(0) != 0) owner_->queue().count_spent(1);
  if (result_) result_->offer_attempt(wanted);
}

bool race::wake_at(clock::time_point when) {
  return when == never || owner_->timers().set(shared_from_this(), when);
}

void race::decide(lock guard, verdict reached) {
  const auto self = shared_from_this();
  decided_ = true;
  set_wanted(false);
  for (const runner& one : running_) rules_->end(one.number, ending::cut, clock::now() - one.began);
  aftermath rest{.losers = std::exchange(running_, {}),
                 .result = std::move(result_),
                 .errors = reached.error && reached.must_not_be_lost ? owner_->errors() : nullptr,
                 .effect = reached.effect,
                 .body = std::exchange(body_, nullptr),
                 .superseded = std::exchange(verdict_, std::move(reached)),
                 .rules = std::move(rules_)};
  guard.unlock();
  handover();
  owner_->timers().clear(*this);
  if (!on_timer_thread()) {
    const pool_entry present(*owner_->errors());
    rest.stop_losers();
    rest.body = nullptr;
    rest.settle();
    owner_->tidy();
    return;
  }
  // A deadline does not wait for destructors, not even for those of its own call.
  owner_->conclude_aside(task([pool = owner_.get(), left = std::move(rest)]() mutable {
    left.stop_losers();
    left.settle();
    pool->destroy_aside(task([pool, gone = std::move(left)] { pool->tidy(); }));
  }));
}

void race::cut_off() noexcept {
  lock guard(mutex_);
  const auto result = result_;
  guard.unlock();
  if (result) result->cut_off();
  call_off();
}

void race::call_off() noexcept {
  lock guard(mutex_);
  if (decided_) return;
  const auto unsettled = std::move(result_);
  decide(std::move(guard), {.error = std::make_exception_ptr(task_cancelled())});
}

std::shared_ptr<void> race::take_result() {
  lock guard(mutex_);
  const verdict reached = std::exchange(verdict_, {});
  guard.unlock();
  if (reached.error) std::rethrow_exception(reached.error);
  return reached.value;
}

}  // namespace

void race_terms::check() const {
  require(max_attempts >= 1, "max_attempts must be at least 1");
  require(!deadline || *deadline > seconds(0), "a deadline must be above 0");
  if (backoff) backoff->check();
}

std::shared_ptr<race_handle> make_race(std::shared_ptr<scheduler> owner, const race_terms& terms,
                                       std::unique_ptr<race_rules> rules, attempt_body body) {
  owner->require_same_process();
  return std::make_shared<race>(std::move(owner), terms, std::move(rules), std::move(body));
}

restarts_made restart_in_place(std::size_t max_attempts, std::unique_ptr<race_rules> rules,
                               attempt_body body, const std::stop_token& stop) {
  worker& self = *worker::current();
  const race_terms terms{.max_attempts = max_attempts};
  return std::make_shared<race>(self.owner().shared_from_this(), terms, std::move(rules),
                                std::move(body))
      ->run_here(self, stop);
}

}  // namespace flyball::detail
