#include "xargs/job.hpp"

#include <cerrno>
#include <system_error>

#include <fmt/core.h>

namespace flyball::xargs {
namespace {

constexpr int asks_to_abort = 255;

}  // namespace

bool ending::ends_the_run() const {
  return (how == kind::exited && number == asks_to_abort) ||
         (how == kind::unstartable && number != E2BIG);
}

int ending::exit_status() const {
  if (succeeded() || !conclusive()) return 0;
  if (how == kind::unstartable) return number == ENOENT ? 127 : 126;
  if (how == kind::signalled) return 125;
  return how == kind::exited && number == asks_to_abort ? 124 : 123;
}

std::string ending::describe() const {
  switch (how) {
    case kind::exited: return fmt::format("exited with status {}", number);
    case kind::signalled: return fmt::format("was killed by signal {}", number);
    case kind::timed_out: return "timed out";
    case kind::unstartable: return "cannot be run: " + std::generic_category().message(number);
    case kind::unusable: return "has a message with no field 'item' or value, or with a NUL byte";
    case kind::interrupted: return "was interrupted";
    case kind::not_run: break;
  }
  return "was not run";
}

}  // namespace flyball::xargs
