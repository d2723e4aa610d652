// A source of events, handlers that run on pools, and a sink.
//
//   flyball::run_summary summary =
//       flyball::from(flyball::lines("urls.txt"))
//           .map(pool, download, {.retry = {.max_attempts = 3}})
//           .run([](page&& got) { store(got); }, {.ordered = true});
//
// A handler is called from many threads at once, with a reference to the event and optionally a
// std::stop_token. The sink is called one event at a time, on the thread that called run().
//
// Guarantees
// - Each fetched event ends in exactly one place: the sink, a filter, a dead-letter sink, back with
//   a source that keeps failures, or unfinished. Only then is it acknowledged.
// - An event that waits for its key, its destination, a batch, a retry or its turn at the sink
//   holds no thread.
// - At most a window of events is held. How many are fetched ahead follows the measured throughput.
// - When run() returns or throws, no handler is running and no completion is open.
#pragma once

#include <concepts>
#include <functional>
#include <memory>
#include <optional>
#include <ranges>
#include <span>
#include <type_traits>
#include <utility>

#include <flyball/batch_failures.hpp>
#include <flyball/completion.hpp>
#include <flyball/detail/stream_core.hpp>
#include <flyball/detail/stream_parts.hpp>
#include <flyball/pool.hpp>
#include <flyball/source.hpp>
#include <flyball/stream_options.hpp>

namespace flyball {

// Events of type T, yet to be run. Each call uses the stream up. Pools, and whatever from() was
// only lent, must outlive the run.
template <class T>
class [[nodiscard]] stream {
 public:
  explicit stream(detail::stream_plan plan) : plan_(std::move(plan)) {
    if (plan_.stages.empty()) plan_.measure = detail::measure_of<T>();
  }

  // Adds a stage: a stream of what `handler(event)` returns, or of std::monostate for nothing. Give
  // each stage its own pool and each finds its own limit. A slow one holds back those before it.
  template <detail::task_body<T&> F>
  auto map(pool& workers, F&& handler, stage_options<T> options = {}) && {
    return add<detail::event_body<T, std::decay_t<F>>>(workers, std::forward<F>(handler),
                                                       std::nullopt, std::move(options));
  }

  // A stage that passes on the events for which `keeps(event)` is true. The others are done.
  template <detail::task_body<T&> F>
  stream filter(pool& workers, F&& keeps, stage_options<T> options = {}) && {
    return add<detail::filter_body<T, std::decay_t<F>>>(workers, std::forward<F>(keeps),
                                                        std::nullopt, std::move(options));
  }

  // A stage whose handler returns a range: each element goes on as an event, in that order. The
  // source's event is done once all of them are.
  template <detail::task_body<T&> F>
  auto flat_map(pool& workers, F&& handler, stage_options<T> options = {}) && {
    return add<detail::flat_body<T, std::decay_t<F>>>(workers, std::forward<F>(handler),
                                                      std::nullopt, std::move(options));
  }

  // Like map() for a handler that takes a std::span<T>, and returns nothing or a container with a
  // result for each event. A batch succeeds, is retried and fails as a whole, except for the events
  // that the handler adds to a batch_failures&, which it may take as its second argument.
  template <detail::batch_handler<T> F>
  auto map_batches(pool& workers, batch_options batch, F&& handler,
                   stage_options<T> options = {}) && {
    return add<detail::batch_body<T, std::decay_t<F>>>(workers, std::forward<F>(handler), batch,
                                                       std::move(options));
  }

  // Like map() for a handler that only begins the work, and passes its result to a completion
  // later. What is tuned is the number of open completions, which `max_threads` does not bound.
  // Without a destination, the events count as those of the empty key. It cannot restart attempts.
  template <class Result = void, class F>
    requires std::invocable<std::decay_t<F>&, T&, completion<Result>>
  auto map_async(pool& workers, F&& handler, stage_options<T> options = {}) && {
    return add<detail::async_body<T, Result, std::decay_t<F>>>(workers, std::forward<F>(handler),
                                                               std::nullopt, std::move(options));
  }

  // Runs until the source ends or the run is stopped. Throws std::invalid_argument for a bad
  // option, pool_closed if a pool is shut down meanwhile, and task_cancelled if the calling task is
  // cancelled. An error from the source, from a
  // callback or from an event with nowhere to go ends the run, and is rethrown after the last
  // checkpoint.
  template <std::invocable<T&&> Sink>
  run_summary run(Sink&& sink,  // NOLINT(*-missing-std-forward): it is only lent
                  const run_options& options = {}) && {
    return detail::run_stream(
        std::move(plan_),
        [&sink](detail::box& result) { std::invoke(sink, std::move(result.get<T>())); }, options);
  }
  run_summary run(const run_options& options = {}) && {
    return detail::run_stream(std::move(plan_), {}, options);
  }

 private:
  template <class Body, class F>
  stream<typename Body::result> add(pool& workers, F&& handler, std::optional<batch_options> batch,
                                    stage_options<T> options) {
    detail::stage_plan stage{.workers = &workers,
                             .body = std::make_unique<Body>(std::forward<F>(handler)),
                             .retry = std::move(options.retry),
                             .restart = std::move(options.restart),
                             .batch = batch,
                             .asynchronous = Body::asynchronous,
                             .yield = Body::yield,
                             .measure = detail::measure_of<typename Body::result>()};
    if (options.key) {
      stage.key = [key = std::move(options.key)](detail::box& event) {
        return key(event.get<T>());
      };
    }
    if (options.destination) {
      stage.destination_of = [find = std::move(options.destination)](detail::box& event) {
        return find(event.get<T>());
      };
    }
    if (options.dead_letter) {
      stage.dead_letter = [take = std::move(options.dead_letter)](detail::box& event,
                                                                  std::exception_ptr error) {
        take(std::move(event.get<T>()), std::move(error));
      };
    }
    plan_.stages.push_back(std::move(stage));
    return stream<typename Body::result>(std::move(plan_));
  }

  detail::stream_plan plan_;
};

// The events of a source, which is only lent.
template <class T>
stream<T> from(source<T>& origin) {
  return stream<T>(
      {.input = std::make_unique<detail::intake_of<source<T>&>>(std::in_place, origin)});
}

// The same for a temporary, which is kept.
template <std::derived_from<source_base> Source>
stream<typename Source::event_type> from(Source&& origin) {
  return stream<typename Source::event_type>({.input = std::make_unique<detail::intake_of<Source>>(
                                                  std::in_place, std::forward<Source>(origin))});
}

// The elements of a range, read on another thread. They are copied, or moved from a container that
// is passed as an rvalue.
template <std::ranges::input_range Range>
auto from(Range&& items) {
  return stream<std::ranges::range_value_t<Range>>(
      {.input = std::make_unique<detail::intake_of<detail::range_source<Range>>>(
           std::in_place, std::forward<Range>(items))});
}

}  // namespace flyball
