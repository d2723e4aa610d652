#include "scheduler/error_box.hpp"

#include <cstdio>
#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

std::string message_of(const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (const std::exception& known) {
    return known.what();
  } catch (...) {
    return "an exception that is not a std::exception";
  }
}

void write_warning(std::string_view source, std::string_view message) {
  const std::string line = std::string(source) + ": " + std::string(message) + "\n";
  static_cast<void>(std::fputs(line.c_str(), stderr));
}

void error_box::report(std::exception_ptr error) noexcept {
  if (scheduler* const pool = timer_service::kept_by_this_thread()) {
    pool->notices().send(task([self = shared_from_this(), error] { self->report(error); }));
    return;
  }
  const pool_entry present(*this);
  std::unique_lock guard(mutex_);
  if (closed_) {
    guard.unlock();
    warn("a task's error was never collected: " + message_of(error));
    return;
  }
  if (on_error_) {
    guard.unlock();
    try {
      on_error_(std::move(error));
      return;
    } catch (...) {
      error = std::current_exception();
    }
    guard.lock();
  }
  if (count_++ == 0) first_ = std::move(error);
}

void error_box::warn(std::string_view message) noexcept {
  if (scheduler* const pool = timer_service::kept_by_this_thread()) {
    pool->notices().send(
        task([self = shared_from_this(), text = std::string(message)] { self->warn(text); }));
    return;
  }
  const pool_entry present(*this);
  constexpr std::string_view prefix = "flyball: ";
  if (message.starts_with(prefix)) message.remove_prefix(prefix.size());
  std::unique_lock guard(mutex_);
  const bool handled = on_warning_ && !closed_;
  guard.unlock();
  try {
    if (handled) {
      on_warning_(message);
      return;
    }
  } catch (...) {  // NOLINT(bugprone-empty-catch): it is written below instead
  }
  write_warning(name_, message);
}

void error_box::rethrow() {
  std::unique_lock guard(mutex_);
  count_ = 0;
  const std::exception_ptr error = std::exchange(first_, nullptr);
  guard.unlock();
  if (error) std::rethrow_exception(error);
}

bool error_box::closed() {
  const std::lock_guard guard(mutex_);
  return closed_;
}

void error_box::close() noexcept {
  std::unique_lock guard(mutex_);
  const std::exception_ptr error = std::exchange(first_, nullptr);
  const std::uint64_t count = std::exchange(count_, 0);
  guard.unlock();
  if (error) {
    warn(std::to_string(count) +
         " task error(s) were never collected by wait(); the first: " + message_of(error));
  }
  guard.lock();
  closed_ = true;
}

}  // namespace flyball::detail
