#include "scheduler/error_box.hpp"

#include <cstdio>
#include <utility>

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

void error_box::report(std::exception_ptr error) noexcept {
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
  static_cast<void>(std::fputs((name_ + ": " + std::string(message) + "\n").c_str(), stderr));
}

void error_box::rethrow() {
  std::unique_lock guard(mutex_);
  count_ = 0;
  const std::exception_ptr error = std::exchange(first_, nullptr);
  guard.unlock();
  if (error) std::rethrow_exception(error);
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
