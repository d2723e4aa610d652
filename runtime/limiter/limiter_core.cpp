#include "limiter/limiter_core.hpp"

#include <algorithm>
#include <exception>
#include <string>
#include <utility>

#include "scheduler/error_box.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball::detail {

limiter_core::limiter_core(controller_options options, limiter_options more)
    : on_decision_(std::move(options.on_decision)),
      timer_(std::move(more.timer)),
      door_(collecting(std::move(options)), more, clock::now(), steady_to_unix_time()) {}

controller_options limiter_core::collecting(controller_options options) {
  options.on_decision = [this](const decision& made) {
    if (on_decision_ && decisions_.size() < most_unheard_decisions) decisions_.push_back(made);
  };
  return options;
}

template <class F>
void limiter_core::call_user(call& here, const F& code) noexcept {
  if (!here.keep) here.keep = shared_from_this();
  if (here.self != nullptr) {
    here.self->away = true;
    wake_timekeeper();
  }
  here.guard.unlock();
  handover();
  try {
    code();
  } catch (...) {
    // Only at the first, the tenth, the hundredth and so on.
    const std::string count = std::to_string(++thrown_);
    if (count.front() == '1' && count.find_first_not_of('0', 1) == std::string::npos) {
      write_warning("flyball", "exception number " + count + " from a limiter's callbacks: " +
                                   message_of(std::current_exception()));
    }
  }
  here.guard.lock();
  if (here.self == nullptr) return;
  here.self->away = false;
  if (std::exchange(here.self->stepped_out, false))
    door_.add(*here.self, here.self->target, true, clock::now());
}

// A waiting callback may own a permit, and give it back when it is destroyed.
void limiter_core::close() {
  call here(*this);
  closed_ = true;
  while (!callbacks_.empty()) turn_away(callbacks_.front());
  while (report_turned_away(here) || announce_decision(here)) {
  }
  const auto own = [](std::thread::id id) { return id == std::this_thread::get_id(); };
  unbidden_left_.wait(here.guard, [&] { return std::ranges::all_of(unbidden_, own); });
}

std::optional<limiter::permit> limiter_core::acquire(
    const destination* where, clock::time_point deadline,
    const std::function<std::stop_token()>& stop_token) {
  blocked_thread self;
  self.blocks = true;
  self.target = where;
  call here(*this);
  const clock::time_point began = clock::now();
  if (closed_ && deadline <= began) return std::nullopt;
  door_.add(self, where, false, began);
  blocked_.push_back(self);
  here.self = &self;
  // It announces no decision while it is in line, where it may be keeping time.
  const auto serve_line = [&] {
    while (grant_permits(here, deadline > began && !self.granted)) {
    }
  };
  for (serve_line(); !self.granted; serve_line()) {
    const std::stop_token stop = stop_token();
    if (const clock::time_point now = clock::now(); now >= deadline || stop.stop_requested()) {
      door_.remove(self, now);
      blocked_.erase(blocked_.iterator_to(self));
      serve(here);
      return std::nullopt;
    }
    self.sleeps_until = timekeeper() == &self ? std::min(deadline, door_.due()) : deadline;
    // It asks once before it sleeps, and again after a notification.
    self.bell.wait_until(here.guard, stop, self.sleeps_until,
                         [slept = false]() mutable { return std::exchange(slept, true); });
    self.sleeps_until = {};
  }
  if (!decisions_.empty()) serve(here);
  return permit(*this, *self.granted);
}

void limiter_core::async_acquire(const destination* where, callback then, std::stop_token stop) {
  if (where != nullptr) check(*where);
  auto one = std::make_unique<waiting_callback>();
  one->then = std::move(then);
  one->stop = std::move(stop);
  if (one->stop.stop_possible())
    one->on_stop.emplace(one->stop, waiting_callback::canceller{.owner = this, .one = one.get()});
  call here(*this);
  if (closed_ || one->stop.stop_requested()) {
    turned_away_.push_back(*one.release());
  } else {
    door_.add(*one, where, false, clock::now());
    one->in_line = true;
    callbacks_.push_back(*one.release());
  }
  serve(here);
}

void limiter_core::release(permit_terms terms, permit_report report) {
  call here(*this);
  door_.finish(terms, report, clock::now());
  serve(here);
}

seconds limiter_core::poll() {
  call here(*this);
  serve(here);
  return std::max<seconds>(std::min(door_.due(), door_.next_look()) - clock::now(), seconds(0));
}

void limiter_core::cancel(waiting_callback& one) {
  call here(*this);
  if (!one.in_line) return;
  // From within itself this does not block, and then no other thread has to wait for this call.
  one.on_stop.reset();
  turn_away(one);
  serve_unbidden(here);
}

void limiter_core::wake(clock::time_point asked_for) {
  call here(*this);
  wake_ups_.arrived(asked_for);
  if (!closed_) serve_unbidden(here);
}

void limiter_core::turn_away(waiting_callback& one) {
  door_.remove(one, clock::now());
  one.in_line = false;
  turned_away_.splice(turned_away_.end(), callbacks_, callbacks_.iterator_to(one));
}

// Two decisions a call catch up with any backlog, and a slow observer keeps no caller for good.
void limiter_core::serve(call& here) {
  int announced = 0;
  while (grant_permits(here, false) || (announced++ < 2 && announce_decision(here))) {
  }
}

// The limiter's owner cannot know of such a call, so close() waits for it.
void limiter_core::serve_unbidden(call& here) {
  unbidden_.push_back(std::this_thread::get_id());
  serve(here);
  unbidden_.erase(std::ranges::find(unbidden_, std::this_thread::get_id()));
  if (closed_) unbidden_left_.notify_all();
}

// Returns true after users' code. A callback that releases, acquires or cancels leaves the next to
// the call that it was called from, so they do not recurse, unless it would block for them.
bool limiter_core::grant_permits(call& here, bool blocks) {
  const bool may_call = blocks || std::ranges::count(calling_, std::this_thread::get_id()) == 0;
  for (bool handed_over = false;;) {
    if (may_call && report_turned_away(here)) return true;
    const clock::time_point now = clock::now();
    permit_waiter* const next = door_.next(now);
    if (next == nullptr) return keep_time(here, now);
    if (next->blocks) {
      grant(static_cast<blocked_thread&>(*next), now);
      handed_over = true;
    } else if (auto& one = static_cast<waiting_callback&>(*next); one.stop.stop_requested()) {
      turn_away(one);
    } else if (may_call) {
      grant(here, one, now);
      return true;
    } else {
      if (handed_over) wake_timekeeper();
      return keep_time(here, now);
    }
  }
}

void limiter_core::grant(blocked_thread& one, clock::time_point now) {
  if (one.away) {
    door_.remove(one, now);
    one.stepped_out = true;
    return;
  }
  one.granted = door_.start(one, now);
  blocked_.erase(blocked_.iterator_to(one));
  one.bell.notify_one();
}

void limiter_core::grant(call& here, waiting_callback& one, clock::time_point now) {
  const permit_terms terms = door_.start(one, now);
  one.in_line = false;
  callbacks_.erase(callbacks_.iterator_to(one));
  // Another thread can take the next permit while this callback runs.
  if (door_.may_have_room()) wake_timekeeper();
  keep_time(here, now);
  call_back(here, one, terms);
}

bool limiter_core::report_turned_away(call& here) {
  if (turned_away_.empty()) return false;
  waiting_callback& one = turned_away_.front();
  turned_away_.pop_front();
  call_back(here, one, std::nullopt);
  return true;
}

void limiter_core::call_back(call& here, waiting_callback& one, std::optional<permit_terms> terms) {
  calling_.push_back(std::this_thread::get_id());
  call_user(here, [&] {
    const std::unique_ptr<waiting_callback> owned(&one);
    one.on_stop.reset();
    if (one.then.done) {
      one.then.done(terms ? std::optional(permit(*this, *terms)) : std::nullopt);
    } else if (terms) {
      one.then.granted(permit(*this, *terms));
    }
  });
  calling_.erase(std::ranges::find(calling_, std::this_thread::get_id()));
}

bool limiter_core::announce_decision(call& here) {
  if (decisions_.empty() || announcing_) return false;
  const decision made = std::move(decisions_.front());
  decisions_.pop_front();
  announcing_ = true;
  call_user(here, [&] { on_decision_(made); });
  announcing_ = false;
  return true;
}

// The first thread in line keeps time for all.
limiter_core::blocked_thread* limiter_core::timekeeper() {
  const auto first = std::ranges::find(blocked_, false, &blocked_thread::away);
  return first != blocked_.end() ? &*first : nullptr;
}

void limiter_core::wake_timekeeper() {
  if (blocked_thread* const first = timekeeper()) first->bell.notify_one();
}

// Sees to it that somebody looks when that is due. Returns true after a call of the timer.
bool limiter_core::keep_time(call& here, clock::time_point now) {
  blocked_thread* const first = timekeeper();
  if (first != nullptr && door_.due() < first->sleeps_until) first->bell.notify_one();
  if (!timer_.set || callbacks_.empty()) return false;
  const std::optional<clock::time_point> when = wake_ups_.plan(door_.due(), now);
  if (!when) return false;
  call_user(here, [&] {
    timer_.set(*when - now, [owner = weak_from_this(), asked_for = *when] {
      if (const auto alive = owner.lock()) alive->wake(asked_for);
    });
  });
  return true;
}

}  // namespace flyball::detail
