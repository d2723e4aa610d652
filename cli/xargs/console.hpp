// Standard output and standard error, for one writer at a time, with the progress line kept out of
// the way.
#pragma once

#include <unistd.h>

#include <array>
#include <cstddef>
#include <mutex>
#include <string>
#include <string_view>

#include "common/status_line.hpp"
#include "support/files.hpp"

namespace flyball::xargs {

class console {
 public:
  // Hold it around all the writes of one block.
  [[nodiscard]] std::unique_lock<std::mutex> turn() { return std::unique_lock(mutex_); }

  // To standard output for 0, and standard error for 1.
  void write(std::size_t stream, std::string_view bytes) {
    if (bytes.empty()) return;
    if (on_terminal_.at(stream)) {
      progress_.clear();
      mid_line_ = !bytes.ends_with('\n');
    }
    detail::write_all(stream == 0 ? STDOUT_FILENO : STDERR_FILENO, bytes,
                      stream == 0 ? "standard output" : "standard error");
  }

  void say(std::string_view message) {
    const auto own = turn();
    if (mid_line_ && on_terminal_[1]) write(1, "\n");
    write(1, (message.starts_with("flyball") ? "" : "flyball: ") + std::string(message) + "\n");
  }

  [[nodiscard]] bool shows_progress() const { return progress_.on_terminal(); }
  // Never waits, as a writer may be blocked for any length of time.
  void show_progress(std::string_view text) {
    const std::unique_lock own(mutex_, std::try_to_lock);
    if (own && !mid_line_) progress_.show(text);
  }

 private:
  std::mutex mutex_;
  std::array<bool, 2> on_terminal_{isatty(STDOUT_FILENO) != 0, isatty(STDERR_FILENO) != 0};
  cli::status_line progress_;
  bool mid_line_ = false;
};

}  // namespace flyball::xargs
