// Where errors go that nobody else takes, and warnings. Futures may keep it past the pool's end.
#pragma once

#include <cstdint>
#include <exception>
#include <functional>
#include <mutex>
#include <string>
#include <string_view>

#include <flyball/options.hpp>

namespace flyball::detail {

[[nodiscard]] std::string message_of(const std::exception_ptr& error);

class error_box {
 public:
  explicit error_box(const options& settings)
      : name_(settings.name), on_error_(settings.on_error), on_warning_(settings.on_warning) {}

  void report(std::exception_ptr error) noexcept;
  void warn(std::string_view message) noexcept;
  // Throws the first error since the last call, if there was one.
  void rethrow();
  // The pool is going: warns of what was never collected, and forgets the callbacks.
  void close() noexcept;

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
