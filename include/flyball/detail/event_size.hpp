// How many bytes an event holds, for run_options::window_bytes.
#pragma once

#include <concepts>
#include <cstddef>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace flyball::detail {

template <class T>
concept states_its_bytes = requires(const T& value) {
  { value.bytes() } -> std::integral;
};

template <class T>
struct event_size {
  static constexpr bool known = states_its_bytes<T> || std::is_trivially_copyable_v<T>;
  static std::size_t of([[maybe_unused]] const T& value) {
    if constexpr (states_its_bytes<T>) {
      return static_cast<std::size_t>(value.bytes());
    } else {
      return sizeof(T);  // NOLINT(bugprone-sizeof-expression): also of a pointer
    }
  }
};

template <class Letter, class Traits, class Allocator>
struct event_size<std::basic_string<Letter, Traits, Allocator>> {
  static constexpr bool known = true;
  static std::size_t of(const std::basic_string<Letter, Traits, Allocator>& text) {
    return sizeof text + text.size() * sizeof(Letter);
  }
};

template <class T, class Allocator>
struct event_size<std::vector<T, Allocator>> {
  static constexpr bool known = event_size<T>::known;
  static std::size_t of(const std::vector<T, Allocator>& items) {
    std::size_t total = sizeof(std::vector<T, Allocator>);
    for (const T& item : items) total += event_size<T>::of(item);
    return total;
  }
};

template <class First, class Second>
struct event_size<std::pair<First, Second>> {
  using first = event_size<std::remove_cvref_t<First>>;
  using second = event_size<std::remove_cvref_t<Second>>;
  static constexpr bool known = first::known && second::known;
  static std::size_t of(const std::pair<First, Second>& both) {
    return first::of(both.first) + second::of(both.second);
  }
};

template <class T>
struct event_size<std::optional<T>> {
  static constexpr bool known = event_size<T>::known;
  static std::size_t of(const std::optional<T>& maybe) {
    return maybe ? event_size<T>::of(*maybe) : sizeof maybe;
  }
};

}  // namespace flyball::detail
