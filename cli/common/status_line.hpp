// A line on standard error that is rewritten in place, if that is a terminal.
#pragma once

#include <sys/ioctl.h>
#include <unistd.h>

#include <cstdio>
#include <string>
#include <string_view>
#include <utility>

#include <flyball/detail/pinned.hpp>

namespace flyball::cli {

class status_line : detail::pinned {
 public:
  status_line() = default;
  ~status_line() { clear(); }

  [[nodiscard]] bool on_terminal() const { return on_terminal_; }

  void show(std::string_view text) {
    if (!on_terminal_) return;
    // A line that wraps cannot be erased.
    winsize size{};
    if (ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0)
      text = text.substr(0, size.ws_col - 1U);
    std::fputs(("\r" + std::string(text) + "\033[K").c_str(), stderr);
    shown_ = true;
  }

  void clear() {
    if (std::exchange(shown_, false)) std::fputs("\r\033[K", stderr);
  }

 private:
  bool on_terminal_ = isatty(STDERR_FILENO) != 0;
  bool shown_ = false;
};

}  // namespace flyball::cli
