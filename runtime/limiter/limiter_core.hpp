// What is behind a limiter: the lock, the waiting threads and callbacks, and who keeps time for
// them. Whichever call makes a permit free hands it over, and runs users' code outside the lock.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>
#include <thread>
#include <utility>
#include <vector>

#include <boost/intrusive/list.hpp>

#include <flyball/limiter.hpp>

#include "limiter/admission.hpp"
#include "limiter/wake_ups.hpp"

namespace flyball::detail {

class limiter_core : public std::enable_shared_from_this<limiter_core> {
 public:
  using permit = limiter::permit;

  // One of the two.
  struct callback {
    std::function<void(permit)> granted{};
    std::function<void(std::optional<permit>)> done{};
  };

  limiter_core(controller_options options, limiter_options more);
  void close();

  // `where` may be null. `stop_token` is called only if the thread has to wait.
  [[nodiscard]] std::optional<permit> acquire(const destination* where, clock::time_point deadline,
                                              const std::function<std::stop_token()>& stop_token);
  void async_acquire(const destination* where, callback then, std::stop_token stop);
  void release(permit_terms terms, permit_report report);
  [[nodiscard]] seconds poll();

  template <class F>
  auto read(F reader) {
    const std::lock_guard guard(mutex_);
    return reader(std::as_const(door_));
  }

 private:
  using hook = boost::intrusive::list_base_hook<boost::intrusive::tag<limiter_core>>;
  template <class Waiter>
  using list = boost::intrusive::list<Waiter, boost::intrusive::base_hook<hook>>;

  struct blocked_thread : permit_waiter, hook {
    const destination* target = nullptr;
    std::condition_variable_any bell;
    clock::time_point sleeps_until;
    std::optional<permit_terms> granted;
    bool stepped_out = false;  // its turn came while it was away
  };

  // The list that it is on owns it. It is destroyed outside the lock, as that runs users' code and
  // waits for `on_stop`.
  struct waiting_callback : permit_waiter, hook {
    struct canceller {
      void operator()() const { owner->cancel(*one); }

      limiter_core* owner;
      waiting_callback* one;
    };

    callback then;
    std::stop_token stop;
    bool in_line = false;
    std::optional<std::stop_callback<canceller>> on_stop;
  };

  // One call into the limiter, under its lock.
  struct call {
    explicit call(limiter_core& owner) : guard(owner.mutex_) {}

    // Once it runs users' code, which may lead to the limiter's end.
    std::shared_ptr<limiter_core> keep;
    std::unique_lock<std::mutex> guard;
    blocked_thread* self = nullptr;  // if it blocks
  };

  [[nodiscard]] controller_options collecting(controller_options options);
  void cancel(waiting_callback& one);
  void wake(clock::time_point asked_for);
  void turn_away(waiting_callback& one);

  void serve(call& here);
  void serve_unbidden(call& here);
  [[nodiscard]] bool grant_permits(call& here, bool blocks);
  void grant(blocked_thread& one, clock::time_point now);
  void grant(call& here, waiting_callback& one, clock::time_point now);
  [[nodiscard]] bool report_turned_away(call& here);
  [[nodiscard]] bool announce_decision(call& here);

  [[nodiscard]] blocked_thread* timekeeper();
  void wake_timekeeper();
  bool keep_time(call& here, clock::time_point now);

  void call_back(call& here, waiting_callback& one, std::optional<permit_terms> terms);
  template <class F>
  void call_user(call& here, const F& code) noexcept;

  std::function<void(const decision&)> on_decision_;
  limiter_timer timer_;
  std::atomic<std::uint64_t> thrown_{0};

  std::mutex mutex_;
  std::deque<decision> decisions_;
  bool announcing_ = false;
  bool closed_ = false;
  admission door_;
  list<blocked_thread> blocked_;
  list<waiting_callback> callbacks_;
  list<waiting_callback> turned_away_;  // and not yet told
  wake_ups wake_ups_;
  std::vector<std::thread::id> calling_;   // the threads that are in a callback
  std::vector<std::thread::id> unbidden_;  // those that serve for a wake-up or a stop request
  std::condition_variable unbidden_left_;
};

}  // namespace flyball::detail
