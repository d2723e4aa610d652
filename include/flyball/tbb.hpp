// A oneTBB flow-graph node whose body runs on a flyball pool, so that it may block while oneTBB's
// workers stay free. Link flyball::tbb.
//
//   flyball::tbb::node<std::string, page> fetch(graph, pool, download);
//   tbb::flow::make_edge(fetch, parse);
//
// It behaves like a function_node of unlimited concurrency: it takes every message, an exception
// from the body cancels the graph and comes out of wait_for_all(), and once the graph is cancelled
// no more bodies start. Put a limiter_node before it to bound the messages that wait.
#pragma once

#include <exception>
#include <functional>
#include <memory>
#include <type_traits>
#include <utility>

#include <oneapi/tbb/flow_graph.h>
#include <oneapi/tbb/task.h>

#include <flyball/errors.hpp>
#include <flyball/pool.hpp>
#include <flyball/this_task.hpp>

namespace flyball::detail {
void post_without_waiting(pool& workers, task&& work);
}

namespace flyball::tbb {

// The pool and the node must outlive the graph's work.
template <class Input, class Output = ::tbb::flow::continue_msg>
class node : public ::tbb::flow::async_node<Input, Output, ::tbb::flow::queueing> {
  // Not the lightweight policy: a message must be taken in a task of the graph, to learn its
  // context.
  using base = ::tbb::flow::async_node<Input, Output, ::tbb::flow::queueing>;

 public:
  // `body(const Input&)` is called from many threads at once. It may return nothing if the output
  // is a continue_msg.
  template <detail::task_body<const Input&> F>
  node(::tbb::flow::graph& graph, pool& workers, F body)
      : base(graph, ::tbb::flow::unlimited,
             [this, &workers](const Input& input, typename base::gateway_type& /*gateway*/) {
               detail::post_without_waiting(workers, detail::task(call(*this, input)));
             }),
        body_([body = std::move(body)](const Input& input) mutable -> Output {
          if constexpr (std::is_void_v<decltype(detail::call_body(body, input))>) {
            detail::call_body(body, input);
            return ::tbb::flow::continue_msg();
          } else {
            return detail::call_body(body, input);
          }
        }),
        errors_(graph, ::tbb::flow::unlimited,
                [](const std::exception_ptr& error) { std::rethrow_exception(error); }) {}

  node(const node&) = delete;
  node(node&&) = delete;
  node& operator=(const node&) = delete;
  node& operator=(node&&) = delete;
  ~node() override = default;

 private:
  // Keeps the graph waiting for as long as it exists.
  class call {
   public:
    call(node& owner, const Input& input) : input_(input) {
      owner.gateway().reserve_wait();
      owner_.reset(&owner);
    }

    void operator()() {
      owner_.get_deleter().started = true;
      try {
        if (context_->is_group_execution_cancelled()) return;
        owner_->gateway().try_put(owner_->body_(input_));
      } catch (...) {
        this_task::fail();
        owner_->errors_.try_put(std::current_exception());
      }
    }

   private:
    struct release {
      bool started = false;
      void operator()(node* owner) const {
        if (!started) owner->errors_.try_put(std::make_exception_ptr(task_cancelled()));
        owner->gateway().release_wait();
      }
    };

    std::unique_ptr<node, release> owner_;
    ::tbb::task_group_context* context_ = ::tbb::task::current_context();
    Input input_;
  };

  std::function<Output(const Input&)> body_;
  ::tbb::flow::function_node<std::exception_ptr> errors_;
};

}  // namespace flyball::tbb
