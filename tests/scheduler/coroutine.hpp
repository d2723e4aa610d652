// A coroutine that starts at once and that nobody waits for.
#pragma once

#include <coroutine>
#include <exception>

namespace flyball::test {

// NOLINTBEGIN(readability-convert-member-functions-to-static): the language calls them on an object
struct detached {
  struct promise_type {
    detached get_return_object() { return {}; }
    std::suspend_never initial_suspend() { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() { std::terminate(); }
  };
};
// NOLINTEND(readability-convert-member-functions-to-static)

}  // namespace flyball::test
