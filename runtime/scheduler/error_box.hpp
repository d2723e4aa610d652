// Where errors go that nobody else takes, and warnings. Futures may keep it past the pool's end.
#pragma once

#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#include <flyball/options.hpp>

namespace flyball::detail {

// So many decisions may wait for a slow on_decision, and later ones are not passed to it.
inline constexpr std::size_t most_unheard_decisions = 10'000;

[[nodiscard]] std::string message_of(const std::exception_ptr& error);

// A line on standard error.
void write_warning(std::string_view source, std::string_view message);

template <class Error>
[[nodiscard]] bool is_a(const std::exception_ptr& error) noexcept {
  try {
    std::rethrow_exception(error);
  } catch (const Error&) {
    return true;
  } catch (...) {
    return false;
  }
}

class error_box : public std::enable_shared_from_this<error_box> {
 public:
  explicit error_box(const options& settings)
      : name_(settings.name), on_error_(settings.on_error), on_warning_(settings.on_warning) {}

  // On a timer thread, these two leave the work to a background job.
  void report(std::exception_ptr error) noexcept;
  void warn(std::string_view message) noexcept;
  // Throws the first error since the last call, if there was one.
  void rethrow();
  // The pool is going: warns of what was never collected, and forgets the callbacks.
  void close() noexcept;
  [[nodiscard]] bool closed();

  // Runs one of the user's callbacks.
  template <class F>
  void guard(const F& callback) noexcept {
    try {
      callback();
    } catch (...) {
      report(std::current_exception());
    }
  }

 private:
  std::string name_;
  std::function<void(std::exception_ptr)> on_error_;
  std::function<void(std::string_view)> on_warning_;

  std::mutex mutex_;
  std::exception_ptr first_;
  std::uint64_t count_ = 0;
  bool closed_ = false;
};

}  // namespace flyball::detail
