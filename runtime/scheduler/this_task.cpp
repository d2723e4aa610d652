#include <flyball/this_task.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>

#include <flyball/per_worker.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball {

using detail::worker;

void this_task::fail() noexcept {
  worker* self = worker::current();
  if (self != nullptr && self->frame().result == outcome::success)
    self->frame().result = outcome::failure;
}

void this_task::bad_item() noexcept {
  worker* self = worker::current();
  if (self != nullptr && self->frame().result != outcome::overloaded)
    self->frame().result = outcome::bad_item;
}

void this_task::overloaded(seconds retry_after) noexcept {
  worker* self = worker::current();
  if (self == nullptr) return;
  self->frame().result = outcome::overloaded;
  if (retry_after > seconds(0))
    self->ask_to_hold(std::min<seconds>(retry_after, std::chrono::hours(1)));
}

void this_task::set_weight(double weight) noexcept {
  worker* self = worker::current();
  if (self != nullptr && std::isfinite(weight) && weight >= 0) self->set_weight(weight);
}

std::stop_token this_task::stop_token() noexcept {
  worker* self = worker::current();
  if (self != nullptr) return self->stop_token();
  const std::stop_token* const of_background = detail::background_threads::stop_of_this_thread();
  return of_background != nullptr ? *of_background : std::stop_token();
}

void detail::discount_setup(clock::time_point began) noexcept {
  if (worker* self = worker::current()) self->discount(began);
}

blocking_scope::blocking_scope() {
  if (worker* self = worker::current()) self->enter_blocking();
}

blocking_scope::~blocking_scope() {
  if (worker* self = worker::current()) self->leave_blocking();
}

}  // namespace flyball
