// The future of a call that may take several attempts.
#pragma once

#include <functional>
#include <memory>
#include <stop_token>
#include <string>
#include <type_traits>
#include <utility>

#include <flyball/detail/future_state.hpp>
#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

// One attempt, at the named replica if there is one. It returns its result in a box.
using attempt_body =
    std::function<std::shared_ptr<void>(const std::string&, const std::stop_token&)>;

class race_handle : pinned {
 public:
  race_handle() = default;
  virtual ~race_handle() = default;

  // Queues the first attempt. `result` is settled when the race is decided.
  virtual void start(std::shared_ptr<future_core> result) = 0;
  // Runs the attempt that is waiting for a thread, if there is one, inside the worker's task.
  virtual bool run_wanted(worker& self) = 0;
  // After the decision. Throws if it was an error.
  [[nodiscard]] virtual std::shared_ptr<void> take_result() = 0;
  virtual void call_off() noexcept = 0;
};

template <class T>
class race_future final : public future_state<T> {
 public:
  race_future(scheduler& owner, const std::shared_ptr<race_handle>& race)
      : future_state<T>(owner, future_core::origin::race), race_(race), to_help_(race) {}

  [[nodiscard]] static future_handle<T> start(scheduler& owner,
                                              const std::shared_ptr<race_handle>& race) {
    future_handle<T> state(new race_future(owner, race));
    race->start({state.get(), future_core::producer_hold()});
    return state;
  }

  bool run_unstarted(worker& self) override {
    const std::shared_ptr<race_handle> race = to_help_.lock();
    return race && race->run_wanted(self);
  }

 private:
  void compute() override {
    auto unbox = [box = race_->take_result()]() -> T {
      if constexpr (!std::is_void_v<T>) return std::move(*static_cast<T*>(box.get()));
    };
    this->compute_with(unbox);
  }
  void drop_body() noexcept override { std::exchange(race_, nullptr)->call_off(); }

  std::shared_ptr<race_handle> race_;  // until it is settled
  std::weak_ptr<race_handle> to_help_;
};

template <class F, class... Arguments>
using attempt_result = std::remove_cvref_t<
    std::invoke_result_t<const std::decay_t<F>&, Arguments..., std::stop_token>>;

// `body` takes the replica's name and a stop token.
template <class F>
[[nodiscard]] attempt_body box_results(F body) {
  using result = attempt_result<F, const std::string&>;
  return [kept = std::make_shared<const F>(std::move(body))](
             const std::string& replica, const std::stop_token& stop) -> std::shared_ptr<void> {
    if constexpr (std::is_void_v<result>) {
      std::invoke(*kept, replica, stop);
      return nullptr;
    } else {
      return std::make_shared<result>(std::invoke(*kept, replica, stop));
    }
  };
}

}  // namespace flyball::detail
