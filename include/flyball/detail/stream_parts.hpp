// The typed ends of a stream: its source, and the handlers of its stages.
#pragma once

#include <chrono>
#include <cstddef>
#include <iterator>
#include <optional>
#include <ranges>
#include <span>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

#include <flyball/batch_failures.hpp>
#include <flyball/completion.hpp>
#include <flyball/detail/stream_core.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/source.hpp>

namespace flyball::detail {

// `Source` is a reference for one that is only lent.
template <class Source>
class intake_of final : public intake {
  using event = typename std::remove_reference_t<Source>::event_type;

 public:
  template <class... Arguments>
  explicit intake_of(std::in_place_t, Arguments&&... arguments)
      : source_(std::forward<Arguments>(arguments)...) {}

  source_base& origin() override { return source_; }
  bool fetch(std::size_t most, std::stop_token stop) override {
    batch_.clear();
    return static_cast<source<event>&>(source_).fetch(batch_, most, std::move(stop));
  }
  [[nodiscard]] std::size_t size() const override { return batch_.size(); }
  void move_out(std::size_t index, box& into) override {
    into.fill<event>(std::move(batch_[index]));
  }

 private:
  Source source_;
  std::vector<event> batch_;
};

template <class Range>
inline constexpr bool owns_its_elements =
    !std::ranges::borrowed_range<Range> && !std::ranges::view<std::remove_cv_t<Range>> &&
    std::is_lvalue_reference_v<std::ranges::range_reference_t<Range>>;

// `Range` is a reference for one that is only lent.
template <class Range>
class range_source final : public source<std::ranges::range_value_t<Range>> {
  using event = std::ranges::range_value_t<Range>;

 public:
  explicit range_source(Range&& items) : items_(std::forward<Range>(items)) {}

  bool fetch(std::vector<event>& into, std::size_t most, std::stop_token /*stop*/) override {
    using steady = std::chrono::steady_clock;
    const steady::time_point enough = steady::now() + std::chrono::milliseconds(1);
    while (into.size() < most) {
      // Stepping on may wait for input, so it is left until the next event is wanted.
      if (next_) {
        ++*next_;
      } else {
        next_ = std::ranges::begin(items_);
      }
      if (*next_ == std::ranges::end(items_)) return false;
      if constexpr (owns_its_elements<Range>) {
        into.emplace_back(std::ranges::iter_move(*next_));
      } else {
        into.emplace_back(**next_);
      }
      // A range that makes its events slowly must not hold back those it has made.
      const bool look =
          !std::ranges::forward_range<Range> || (into.size() & (into.size() - 1)) == 0;
      if (look && steady::now() > enough) break;
    }
    return true;
  }

 private:
  Range items_;
  std::optional<std::ranges::iterator_t<Range>> next_;
};

template <class F, class Argument>
using handler_result =
    std::remove_cvref_t<decltype(call_body(std::declval<F&>(), std::declval<Argument>()))>;

template <class T, class F>
class event_body final : public stage_body {
  using returned = handler_result<F, T&>;

 public:
  using result = std::conditional_t<std::is_void_v<returned>, std::monostate, returned>;

  explicit event_body(F handler) : handler_(std::move(handler)) {}

  void handle(std::span<const work_item> items) override {
    const work_item& item = items.front();
    if constexpr (std::is_void_v<returned>) {
      call_body(handler_, item.event->get<T>());
      item.result->fill<result>(result());
    } else {
      item.result->fill<result>(call_body(handler_, item.event->get<T>()));
    }
  }

 private:
  F handler_;
};

template <class T, class F>
class filter_body final : public stage_body {
 public:
  using result = T;
  static constexpr stage_yield yield = stage_yield::verdict;

  explicit filter_body(F keeps) : keeps_(std::move(keeps)) {}

  void handle(std::span<const work_item> items) override {
    const work_item& item = items.front();
    item.result->fill<bool>(static_cast<bool>(call_body(keeps_, item.event->get<T>())));
  }

 private:
  F keeps_;
};

template <class T, class F>
class flat_body final : public stage_body {
  using returned = decltype(call_body(std::declval<F&>(), std::declval<T&>()));

 public:
  using result = std::ranges::range_value_t<returned>;
  static constexpr stage_yield yield = stage_yield::several_events;

  explicit flat_body(F handler) : handler_(std::move(handler)) {}

  void handle(std::span<const work_item> items) override {
    const work_item& item = items.front();
    item.result->fill<parts>(collect(call_body(handler_, item.event->get<T>())));
  }
  [[nodiscard]] std::size_t parts_in(box& made) const override { return made.get<parts>().size(); }
  void move_out(box& made, std::size_t index, box& into) const override {
    into.fill<result>(std::move(made.get<parts>()[index]));
  }

 private:
  using parts = std::vector<result>;

  // On the worker, as a view may be lazy, and may refer to the event.
  static parts collect(returned&& made) {  // NOLINT(*-param-not-moved): its elements are
    parts all;
    if constexpr (std::ranges::sized_range<returned>)
      all.reserve(static_cast<std::size_t>(std::ranges::size(made)));
    const auto end = std::ranges::end(made);
    for (auto next = std::ranges::begin(made); next != end; ++next) {
      if constexpr (owns_its_elements<returned>) {
        all.emplace_back(std::ranges::iter_move(next));
      } else {
        all.emplace_back(*next);
      }
    }
    return all;
  }

  F handler_;
};

template <class T, class Result, class F>
class async_body final : public stage_body {
 public:
  using result = typename completion<Result>::result;
  static constexpr bool asynchronous = true;

  explicit async_body(F handler) : handler_(std::move(handler)) {}

  void handle(std::span<const work_item> items) override {
    const work_item& item = items.front();
    static_cast<void>(
        std::invoke(handler_, item.event->get<T>(), completion<Result>(std::move(*item.later))));
  }

 private:
  F handler_;
};

template <class F, class T>
concept batch_handler = task_body<F, std::span<T>> || task_body<F, std::span<T>, batch_failures&>;

template <class T, class F>
decltype(auto) call_batch(F& handler, std::span<T> events,
                          [[maybe_unused]] batch_failures& failures) {
  if constexpr (task_body<F, std::span<T>>) {
    return call_body(handler, std::span<T>(events));
  } else {
    return call_body(handler, std::span<T>(events), failures);
  }
}

template <class T, class F>
class batch_body final : public stage_body {
  using returned = std::remove_cvref_t<decltype(call_batch(std::declval<F&>(), std::span<T>(),
                                                           std::declval<batch_failures&>()))>;
  using results =
      std::conditional_t<std::is_void_v<returned>, std::vector<std::monostate>, returned>;

 public:
  using result = std::ranges::range_value_t<results>;

  explicit batch_body(F handler) : handler_(std::move(handler)) {}

  void handle(std::span<const work_item> items) override {
    std::vector<T> events;
    events.reserve(items.size());
    const auto put_back = [&] {
      for (std::size_t i = 0; i < events.size(); ++i)
        items[i].event->get<T>() = std::move(events[i]);
    };
    try {
      for (const work_item& item : items) events.push_back(std::move(item.event->get<T>()));
      store(call(events, batch_failures(items)), items);
    } catch (...) {
      put_back();
      throw;
    }
    put_back();
  }

 private:
  results call(std::span<T> events, batch_failures failures) {
    if constexpr (std::is_void_v<returned>) {
      call_batch(handler_, events, failures);
      return results(events.size());
    } else {
      return call_batch(handler_, events, failures);
    }
  }

  static void store(results made, std::span<const work_item> items) {
    if (std::ranges::size(made) != items.size()) {
      throw std::logic_error("flyball: a handler returned " +
                             std::to_string(std::ranges::size(made)) + " results for " +
                             std::to_string(items.size()) + " events");
    }
    auto next = std::ranges::begin(made);
    for (const work_item& item : items) item.result->fill<result>(std::ranges::iter_move(next++));
  }

  F handler_;
};

}  // namespace flyball::detail
