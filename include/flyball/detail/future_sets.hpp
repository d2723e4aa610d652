// What when_all() and when_any() return.
#pragma once

#include <algorithm>
#include <array>
#include <coroutine>
#include <cstddef>
#include <functional>
#include <span>
#include <stdexcept>
#include <tuple>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

#include <flyball/detail/future_awaiter.hpp>
#include <flyball/future.hpp>

namespace flyball::detail {

// A `Set` lists its futures in cores(), says whether it `needs_all`, and has a result() once they
// are ready.
template <class Set>
class wait_for_set {
 public:
  explicit wait_for_set(Set set) : set_(std::move(set)) {}

  auto get() && {
    if constexpr (Set::needs_all) {
      for (future_core* one : set_.cores()) one->wait();
    } else {
      wait_for_any(set_.cores());
    }
    return await_resume();
  }

  [[nodiscard]] bool await_ready() const {
    return Set::needs_all ? std::ranges::all_of(set_.cores(), &future_core::ready)
                          : std::ranges::any_of(set_.cores(), &future_core::ready);
  }
  [[nodiscard]] bool await_suspend(std::coroutine_handle<> caller) {
    return suspension_.begin(caller, set_.cores(), Set::needs_all ? set_.cores().size() : 1);
  }
  // The set goes with this call, so that the errors it has not thrown are reported by then.
  auto await_resume() { return Set(std::move(set_)).result(); }

 private:
  Set set_;
  suspension suspension_;
};

template <class T>
class all_in_vector {
 public:
  static constexpr bool needs_all = true;

  explicit all_in_vector(std::vector<future<T>> futures) : futures_(std::move(futures)) {
    cores_.reserve(futures_.size());
    for (const future<T>& one : futures_) cores_.push_back(future_access::core(one));
  }

  [[nodiscard]] std::span<future_core* const> cores() const { return cores_; }
  auto result() {
    if constexpr (std::is_void_v<T>) {
      for (future<T>& one : futures_) one.get();
    } else {
      using element = std::conditional_t<std::is_reference_v<T>,
                                         std::reference_wrapper<std::remove_reference_t<T>>, T>;
      std::vector<element> results;
      results.reserve(futures_.size());
      for (future<T>& one : futures_) results.push_back(one.get());
      return results;
    }
  }

 private:
  std::vector<future<T>> futures_;
  std::vector<future_core*> cores_;
};

template <class... T>
class all_in_tuple {
 public:
  static constexpr bool needs_all = true;

  explicit all_in_tuple(future<T>... futures)
      : cores_{future_access::core(futures)...}, futures_(std::move(futures)...) {}

  [[nodiscard]] std::span<future_core* const> cores() const { return cores_; }
  auto result() {
    // Braces, so that they are taken in order.
    return std::apply([](future<T>&... each) { return std::tuple<element<T>...>{take(each)...}; },
                      futures_);
  }

 private:
  template <class U>
  using element = std::conditional_t<std::is_void_v<U>, std::monostate, U>;

  template <class U>
  static element<U> take(future<U>& one) {
    if constexpr (std::is_void_v<U>) {
      one.get();
      return {};
    } else {
      return one.get();
    }
  }

  std::array<future_core*, sizeof...(T)> cores_;
  std::tuple<future<T>...> futures_;
};

class any_of_set {
 public:
  static constexpr bool needs_all = false;

  template <class T>
  void add(const future<T>& one) {
    if (one.valid()) {
      cores_.push_back(future_access::core(one));
      places_.push_back(added_);
    }
    ++added_;
  }
  [[nodiscard]] any_of_set checked() && {
    if (cores_.empty()) throw std::invalid_argument("flyball: when_any has no future to wait for");
    return std::move(*this);
  }

  [[nodiscard]] std::span<future_core* const> cores() const { return cores_; }
  [[nodiscard]] std::size_t result() const {
    const auto first = std::ranges::find_if(cores_, &future_core::ready);
    return places_.at(static_cast<std::size_t>(first - cores_.begin()));
  }

 private:
  std::vector<future_core*> cores_;
  std::vector<std::size_t> places_;  // of those, among all that were added
  std::size_t added_ = 0;
};

}  // namespace flyball::detail
