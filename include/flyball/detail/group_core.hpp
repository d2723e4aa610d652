// The part of a task group that needs no templates, and for_each on top of it.
#pragma once

#include <cstddef>
#include <iterator>
#include <memory>
#include <ranges>
#include <type_traits>
#include <utility>

#include <flyball/detail/pinned.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/priority.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {

class scheduler;
class group_state;

struct indexed_body {
  void (*call)(const void* context, std::size_t index);
  const void* context;
};

class group_core : pinned {
 public:
  explicit group_core(scheduler& owner);
  ~group_core();

  void post(task&& work, priority level);
  void cancel() noexcept;
  void wait();
  [[nodiscard]] bool wait_for(seconds timeout);

  template <std::ranges::random_access_range Range, class F>
    requires std::ranges::sized_range<Range>
  void for_each(Range& items, F& body) {
    const auto visit = [&body, first = std::ranges::begin(items)](std::size_t index) {
      call_body(body, first[static_cast<std::ranges::range_difference_t<Range>>(index)]);
    };
    const auto call = [](const void* context, std::size_t index) {
      (*static_cast<decltype(&visit)>(context))(index);
    };
    for_each_index(static_cast<std::size_t>(std::ranges::size(items)), {call, &visit});
  }

  // Any other range is walked on the calling thread, and each item becomes a task of its own.
  template <class Range, class F>
  void for_each(Range& items, F& body) {
    using reference = std::ranges::range_reference_t<Range>;
    follow_caller();
    try {
      const auto end = std::ranges::end(items);
      for (auto next = std::ranges::begin(items); next != end; ++next) {
        if constexpr (std::ranges::forward_range<Range>) {
          post_item(task([&body, next] { call_body(body, *next); }));
        } else {
          // A single-pass iterator's item does not outlive the next step.
          post_item(task([&body, item = std::ranges::range_value_t<Range>(
                                     std::ranges::iter_move(next))]() mutable {
            if constexpr (std::is_lvalue_reference_v<reference>) {
              call_body(body, item);
            } else {
              call_body(body, std::move(item));
            }
          }));
        }
      }
    } catch (...) {
      finish_items();
      throw;
    }
    wait();
  }

 private:
  void for_each_index(std::size_t count, indexed_body body);
  void follow_caller();
  void post_item(task&& work);
  void finish_items() noexcept;

  std::shared_ptr<group_state> state_;
};

}  // namespace flyball::detail
