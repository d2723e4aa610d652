// A oneTBB flow-graph node whose body runs on a flyball pool, so that it may block while oneTBB's
// workers stay free. Link flyball::tbb.
//
//   flyball::tbb::node<std::string, page> fetch(graph, pool, download);
//   tbb::flow::make_edge(fetch, parse);
//
// It behaves like a function_node of unlimited concurrency: it takes every message, an exception
// from the body cancels the graph and comes out of wait_for_all(), and once the graph is cancelled
// no more bodies start and the running ones see their stop tokens. Put a limiter_node before it to
// bound the messages that wait.
#pragma once

#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include <oneapi/tbb/flow_graph.h>
#include <oneapi/tbb/task.h>

#include <flyball/errors.hpp>
#include <flyball/pool.hpp>
#include <flyball/this_task.hpp>

namespace flyball::detail {

// One message on its way through a node. It keeps the graph waiting for as long as it exists.
class flow_call {
 public:
  flow_call() = default;
  flow_call(const flow_call&) = delete;
  flow_call(flow_call&&) = delete;
  flow_call& operator=(const flow_call&) = delete;
  flow_call& operator=(flow_call&&) = delete;
  virtual ~flow_call() = default;

  virtual void run() = 0;
  virtual void pass_result_on() = 0;
};

// A node's way into a pool.
class flow_link {
 public:
  explicit flow_link(pool& workers);
  // From a task of the graph, which is cancelled if the call throws or cannot run. Never blocks.
  void post(std::unique_ptr<flow_call> call) const;

 private:
  class impl;
  std::shared_ptr<impl> impl_;
};

}  // namespace flyball::detail

namespace flyball::tbb {

// The pool and the node must outlive the graph's work.
template <class Input, class Output = ::tbb::flow::continue_msg>
class node : public ::tbb::flow::async_node<Input, Output, ::tbb::flow::queueing> {
  // Not the lightweight policy: a message must be taken in a task of the graph, to learn its
  // context.
  using base = ::tbb::flow::async_node<Input, Output, ::tbb::flow::queueing>;
  using gateway = typename base::gateway_type;

 public:
  // `body(const Input&)` is called from many threads at once. It may return nothing if the output
  // is a continue_msg.
  template <detail::task_body<const Input&> F>
  node(::tbb::flow::graph& graph, pool& workers, F body)
      : base(graph, ::tbb::flow::unlimited,
             // The base owns the body, and so restores it for rf_reset_bodies.
             [link = detail::flow_link(workers), body = std::move(body)](const Input& input,
                                                                         gateway& out) mutable {
               link.post(std::make_unique<call<F>>(body, input, out));
             }) {}

  node(const node&) = delete;
  node(node&&) = delete;
  node& operator=(const node&) = delete;
  node& operator=(node&&) = delete;
  ~node() override = default;

 private:
  template <class F>
  class call final : public detail::flow_call {
   public:
    call(F& body, const Input& input, gateway& out) : body_(&body), out_(&out), input_(input) {
      out.reserve_wait();
    }
    call(const call&) = delete;
    call(call&&) = delete;
    call& operator=(const call&) = delete;
    call& operator=(call&&) = delete;
    ~call() override {
      input_.reset();
      output_.reset();
      out_->release_wait();
    }

    void run() override {
      const Input& input = input_.value();
      if constexpr (std::is_void_v<decltype(detail::call_body(*body_, input))>) {
        detail::call_body(*body_, input);
        output_.emplace(::tbb::flow::continue_msg());
      } else {
        output_.emplace(detail::call_body(*body_, input));
      }
    }
    void pass_result_on() override { out_->try_put(output_.value()); }

   private:
    F* body_;
    gateway* out_;
    std::optional<Input> input_;
    std::optional<Output> output_;
  };
};

}  // namespace flyball::tbb
