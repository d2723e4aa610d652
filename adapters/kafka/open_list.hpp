// Values under numbers that only rise, which are taken out in any order. Its memory follows the
// number of those that are left, however far apart they are.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>
#include <variant>
#include <vector>

namespace flyball::detail {

template <class Value = std::monostate>
class open_list {
 public:
  [[nodiscard]] bool empty() const { return open_ == 0; }
  [[nodiscard]] std::optional<std::int64_t> first() const {
    return empty() ? std::nullopt : std::optional(entries_[first_].number);
  }

  void add(std::int64_t number, Value value = {}) {
    entries_.push_back({.number = number, .is_open = true, .value = std::move(value)});
    ++open_;
  }

  [[nodiscard]] Value* find(std::int64_t number) {
    entry* const found = locate(number);
    return found != nullptr ? &found->value : nullptr;
  }

  void remove(std::int64_t number) {
    constexpr std::size_t few = 64;
    entry* const found = locate(number);
    if (found == nullptr) return;
    *found = {.number = number};
    --open_;
    if (entries_.size() > 2 * open_ + few) {
      std::erase_if(entries_, [](const entry& one) { return !one.is_open; });
      first_ = 0;
    }
    while (first_ < entries_.size() && !entries_[first_].is_open) ++first_;
  }

  // In rising order.
  template <class F>
  void for_each_number(const F& visit) const {
    for (const entry& one : entries_) {
      if (one.is_open) visit(one.number);
    }
  }

 private:
  struct entry {
    std::int64_t number = 0;
    bool is_open = false;
    Value value{};
  };

  [[nodiscard]] entry* locate(std::int64_t number) {
    if (entries_.empty() || number > entries_.back().number) return nullptr;
    // The latest numbers usually have no gaps.
    const auto behind = static_cast<std::size_t>(entries_.back().number - number);
    entry* found = &entries_[entries_.size() - 1 - std::min(behind, entries_.size() - 1)];
    if (found->number != number)
      found = &*std::ranges::lower_bound(entries_, number, {}, &entry::number);
    return found->number == number && found->is_open ? found : nullptr;
  }

  std::vector<entry> entries_;
  std::size_t first_ = 0;  // none before it is open
  std::size_t open_ = 0;
};

}  // namespace flyball::detail
