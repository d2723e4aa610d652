// A stream with its types erased, so that the machinery is compiled once.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <new>
#include <optional>
#include <span>
#include <stop_token>
#include <utility>
#include <vector>

#include <flyball/detail/event_size.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/observation.hpp>
#include <flyball/source.hpp>
#include <flyball/stream_options.hpp>

namespace flyball {
class pool;
}

namespace flyball::detail {

// Holds one value, of a type that its user knows. Small ones are stored inline.
class box : pinned {
 public:
  box() = default;
  ~box() { reset(); }

  // The box must be empty.
  template <class T, class Value>
  void fill(Value&& value) {
    if constexpr (fits<T>) {
      ::new (storage_.data()) T(std::forward<Value>(value));
      if constexpr (!std::is_trivially_destructible_v<T>) {
        destroy_ = [](box& self) noexcept { std::destroy_at(&self.get<T>()); };
      }
    } else {
      ::new (storage_.data()) T*(new T(std::forward<Value>(value)));
      destroy_ = [](box& self) noexcept { delete &self.get<T>(); };
    }
  }

  template <class T>
  [[nodiscard]] T& get() {
    void* const storage = storage_.data();
    if constexpr (fits<T>) {
      return *std::launder(static_cast<T*>(storage));
    } else {
      return **std::launder(static_cast<T**>(storage));
    }
  }

  void reset() noexcept {
    if (destroy_ != nullptr) std::exchange(destroy_, nullptr)(*this);
  }

 private:
  static constexpr std::size_t inline_bytes = 32;
  template <class T>
  static constexpr bool fits = sizeof(T) <= inline_bytes && alignof(void*) >= alignof(T);

  void (*destroy_)(box&) noexcept = nullptr;
  alignas(void*) std::array<std::byte, inline_bytes> storage_{};
};

// Null for a type whose size is not known.
using box_measure = std::size_t (*)(box&);
template <class T>
[[nodiscard]] constexpr box_measure measure_of() {
  if constexpr (event_size<T>::known) {
    return [](box& held) { return event_size<T>::of(held.get<T>()); };
  } else {
    return nullptr;
  }
}

// A source and the batch that it last gave.
class intake : pinned {
 public:
  virtual ~intake() = default;
  [[nodiscard]] virtual source_base& origin() = 0;
  virtual bool fetch(std::size_t most, std::stop_token stop) = 0;
  [[nodiscard]] virtual std::size_t size() const = 0;
  virtual void move_out(std::size_t index, box& into) = 0;
};

// What is behind a completion.
class open_attempt : pinned {
 public:
  struct releaser {
    void operator()(open_attempt* attempt) const noexcept { attempt->release(); }
  };
  using handle = std::unique_ptr<open_attempt, releaser>;

  virtual ~open_attempt() = default;
  [[nodiscard]] virtual box& result() noexcept = 0;
  virtual void set_outcome(outcome how, std::exception_ptr error) noexcept = 0;
  virtual void hold(seconds retry_after) noexcept = 0;
  virtual void set_weight(double weight) noexcept = 0;
  [[nodiscard]] virtual std::stop_token stop_token() noexcept = 0;
  virtual void release() noexcept = 0;
};

struct work_item {
  box* event;
  box* result;
  std::exception_ptr* error;              // for one that fails alone in its batch
  open_attempt::handle* later = nullptr;  // in place of the result, for an asynchronous handler
};

// What a handler's result stands for.
enum class stage_yield : std::uint8_t {
  one_event,
  verdict,  // a bool: whether the event itself goes on
  several_events,
};

class stage_body : pinned {
 public:
  static constexpr bool asynchronous = false;
  static constexpr stage_yield yield = stage_yield::one_event;

  virtual ~stage_body() = default;
  // Fills each result or throws, and leaves the events in place.
  virtual void handle(std::span<const work_item> items) = 0;
  // For a result that stands for several events.
  [[nodiscard]] virtual std::size_t parts_in(box& /*result*/) const { return 0; }
  virtual void move_out(box& /*result*/, std::size_t /*index*/, box& /*into*/) const {}
};

struct stage_plan {
  pool* workers = nullptr;
  std::unique_ptr<stage_body> body{};
  retry_options retry{};
  std::shared_ptr<restart_learner> restart{};
  std::optional<batch_options> batch{};
  std::function<std::size_t(box&)> key{};
  std::function<void(box&, std::exception_ptr)> dead_letter{};
  std::function<destination(box&)> destination_of{};
  bool asynchronous = false;
  stage_yield yield = stage_yield::one_event;
  box_measure measure = nullptr;  // of the events that leave it
};

struct stream_plan {
  std::unique_ptr<intake> input{};
  box_measure measure = nullptr;  // of its events
  std::vector<stage_plan> stages{};
};

run_summary run_stream(stream_plan plan, const std::function<void(box&)>& sink,
                       const run_options& options);

}  // namespace flyball::detail
