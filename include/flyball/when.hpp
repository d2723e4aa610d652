// Waiting for several futures, which may belong to different pools.
//
//   auto [a, b] = flyball::when_all(pool.submit(load_a), pool.submit(load_b)).get();
//   std::size_t first = co_await flyball::when_any(replies);
//
// Each call returns an object to be used once, with get() or with co_await. Both wait as they do
// for one future, so get() is safe inside a task, even with one thread.
#pragma once

#include <utility>
#include <vector>

#include <flyball/detail/future_sets.hpp>
#include <flyball/future.hpp>

namespace flyball {

// Takes the futures, waits until every one is ready, and gives a std::vector of their results in
// the same order. That is empty if there are none, void for future<void>, and holds
// std::reference_wrapper for references.
//
// If some have failed or were cancelled, it throws what get() throws for the first of those. The
// others' errors go to their pools, as when a future is dropped. Throws std::logic_error at once if
// a future is empty.
template <class T>
[[nodiscard]] auto when_all(std::vector<future<T>> futures) {
  return detail::wait_for_set(detail::all_in_vector<T>(std::move(futures)));
}

// The same with a std::tuple of results, which has std::monostate for a future<void>.
template <class... T>
[[nodiscard]] auto when_all(future<T>... futures) {
  return detail::wait_for_set(detail::all_in_tuple<T...>(std::move(futures)...));
}

// Waits until one is ready, with a result, an error or a cancel, and gives the index of the first
// that is. The futures stay with the caller, to be collected or cancelled, and must not be used
// during the wait. Empty ones are skipped, so a loop can collect results as they come. Throws
// std::invalid_argument at once if that leaves none.
//
// Inside a task of their pool, get() runs one of them itself if no other thread can start it, or
// none has within 100 ms. It then returns only once that one has ended.
template <class T>
[[nodiscard]] auto when_any(const std::vector<future<T>>& futures) {
  detail::any_of_set set;
  for (const future<T>& one : futures) set.add(one);
  return detail::wait_for_set(std::move(set).checked());
}
template <class T>
void when_any(const std::vector<future<T>>&&) = delete;

// The same for a fixed list.
template <class... T>
[[nodiscard]] auto when_any(future<T>&... futures) {
  detail::any_of_set set;
  (set.add(futures), ...);
  return detail::wait_for_set(std::move(set).checked());
}

}  // namespace flyball
