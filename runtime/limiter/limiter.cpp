#include <flyball/limiter.hpp>

#include <utility>

#include <flyball/detail/future_state.hpp>
#include <flyball/errors.hpp>
#include <flyball/this_task.hpp>

#include "limiter/limiter_core.hpp"

namespace flyball {
namespace {

using detail::admission;
using detail::limiter_core;

limiter::permit permit_or_cancelled(std::optional<limiter::permit> granted) {
  if (!granted) throw task_cancelled();
  return std::move(*granted);
}

std::stop_token no_stop_token() { return {}; }

std::optional<limiter::permit> acquire_unless_stopped(limiter_core& core, const destination* where,
                                                      const std::stop_token& stop) {
  if (where != nullptr) detail::check(*where);
  if (stop.stop_requested()) return std::nullopt;
  std::stop_source either;
  const auto pass_on = [&either] { either.request_stop(); };
  const std::stop_callback by_caller(stop, pass_on);
  const std::stop_callback by_task(this_task::stop_token(), pass_on);
  auto granted = core.acquire(where, detail::clock::time_point::max(),
                              [&either] { return either.get_token(); });
  if (!granted && !stop.stop_requested()) throw task_cancelled();
  return granted;
}

}  // namespace

void limiter::permit::release(outcome result) noexcept {
  if (limiter_core* owner = std::exchange(owner_, nullptr))
    owner->release(terms_, {.result = result});
}

void limiter::permit::release(outcome result, double weight) noexcept {
  if (limiter_core* owner = std::exchange(owner_, nullptr))
    owner->release(terms_, {.result = result, .weight = weight});
}

void limiter::permit::release_overloaded(seconds retry_after) noexcept {
  if (limiter_core* owner = std::exchange(owner_, nullptr))
    owner->release(terms_, {.result = outcome::overloaded, .retry_after = retry_after});
}

limiter::limiter(controller_options options) : limiter(std::move(options), {}) {}

limiter::limiter(controller_options options, limiter_options more)
    : core_(std::make_shared<limiter_core>(std::move(options), std::move(more))) {}

limiter::~limiter() { core_->close(); }

limiter::permit limiter::acquire() {
  return permit_or_cancelled(
      core_->acquire(nullptr, detail::clock::time_point::max(), this_task::stop_token));
}

limiter::permit limiter::acquire(const destination& where) {
  return permit_or_cancelled(
      core_->acquire(&where, detail::clock::time_point::max(), this_task::stop_token));
}

std::optional<limiter::permit> limiter::acquire(const std::stop_token& stop) {
  return acquire_unless_stopped(*core_, nullptr, stop);
}

std::optional<limiter::permit> limiter::acquire(const destination& where,
                                                const std::stop_token& stop) {
  return acquire_unless_stopped(*core_, &where, stop);
}

std::optional<limiter::permit> limiter::try_acquire_for(seconds timeout) {
  return core_->acquire(nullptr, detail::deadline_after(timeout), no_stop_token);
}

std::optional<limiter::permit> limiter::try_acquire_for(const destination& where, seconds timeout) {
  return core_->acquire(&where, detail::deadline_after(timeout), no_stop_token);
}

void limiter::async_acquire(std::function<void(permit)> granted) {
  core_->async_acquire(nullptr, {.granted = std::move(granted)}, {});
}

void limiter::async_acquire(const destination& where, std::function<void(permit)> granted) {
  core_->async_acquire(&where, {.granted = std::move(granted)}, {});
}

void limiter::async_acquire(std::function<void(std::optional<permit>)> done, std::stop_token stop) {
  core_->async_acquire(nullptr, {.done = std::move(done)}, std::move(stop));
}

void limiter::async_acquire(const destination& where,
                            std::function<void(std::optional<permit>)> done, std::stop_token stop) {
  core_->async_acquire(&where, {.done = std::move(done)}, std::move(stop));
}

detail::permit_awaiter limiter::co_acquire(std::stop_token stop) {
  return {*core_, std::nullopt, std::move(stop)};
}

detail::permit_awaiter limiter::co_acquire(const destination& where, std::stop_token stop) {
  detail::check(where);
  return {*core_, where, std::move(stop)};
}

seconds limiter::poll() { return core_->poll(); }

std::size_t limiter::limit() const {
  return core_->read([](const admission& door) { return door.control().limit(); });
}

std::size_t limiter::in_use() const {
  return core_->read([](const admission& door) { return door.in_use(); });
}

std::vector<destination_stats> limiter::destinations(std::size_t most) const {
  return core_->read(
      [most](const admission& door) { return door.busiest(most, detail::clock::now()); });
}

std::optional<learned_state> limiter::learned() const {
  return core_->read([](const admission& door) { return door.control().learned(); });
}

namespace detail {

bool permit_awaiter::await_ready() {
  if (stop_.stop_requested()) return true;
  granted_ = owner_->acquire(where_ ? &*where_ : nullptr, clock::time_point::min(), no_stop_token);
  return granted_.has_value();
}

// The coroutine continues as a callback, and callbacks do not recurse.
void permit_awaiter::await_suspend(std::coroutine_handle<> caller) {
  const auto resume = [this, caller](std::optional<limiter::permit> granted) {
    granted_ = std::move(granted);
    caller.resume();
  };
  owner_->async_acquire(where_ ? &*where_ : nullptr, {.done = resume}, stop_);
}

limiter::permit permit_awaiter::await_resume() { return permit_or_cancelled(std::move(granted_)); }

}  // namespace detail
}  // namespace flyball
