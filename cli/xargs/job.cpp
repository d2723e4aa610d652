#include "xargs/job.hpp"

#include <cerrno>
#include <csignal>
#include <system_error>

#include <fmt/core.h>

namespace flyball::xargs {

bool ending::command_is_at_fault() const { return how == kind::unstartable && number != E2BIG; }

bool ending::asks_to_abort() const { return how == kind::exited && number == 255 && !is_answer; }

int ending::exit_status() const {
  if (succeeded() || !conclusive()) return 0;
  if (how == kind::unstartable) return number == ENOENT ? 127 : 126;
  if (how == kind::signalled) return 125;
  return asks_to_abort() ? 124 : 123;
}

std::string ending::describe() const {
  switch (how) {
    case kind::exited: return fmt::format("exited with status {}", number);
    case kind::signalled:
      if (number == SIGTTIN || number == SIGTTOU)
        return "wanted the terminal, as for a password, and jobs cannot have it";
      return fmt::format("was killed by signal {}", number);
    case kind::timed_out: return "timed out";
    case kind::unstartable: return "cannot be run: " + std::generic_category().message(number);
    case kind::unusable: return "has a message with no field 'item' or value, or with a NUL byte";
    case kind::interrupted: return "was interrupted";
    case kind::not_run: break;
  }
  return "was not run";
}

}  // namespace flyball::xargs
