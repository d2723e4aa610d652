// The line that ends a run with failures.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include <fmt/format.h>

#include "support/text.hpp"
#include "xargs/job.hpp"

namespace flyball::xargs {

class failed_items {
 public:
  void add(const job& failed) {
    constexpr std::size_t most_named = 5;
    constexpr std::size_t longest = 100;
    count_ += failed.items.size();
    for (const item& one : failed.items) {
      first_[one.number] =
          one.text.size() > longest ? one.text.substr(0, longest) + "..." : one.text;
      if (first_.size() > most_named) first_.erase(std::prev(first_.end()));
    }
  }

  [[nodiscard]] bool empty() const { return count_ == 0; }

  [[nodiscard]] std::string line() const {
    std::vector<std::string> names;
    names.reserve(first_.size() + 1);
    for (const auto& [number, text] : first_) names.push_back(detail::printable_key(text));
    if (count_ > first_.size()) names.push_back(fmt::format("and {} more", count_ - first_.size()));
    return fmt::format("{} {} failed: {}", count_, count_ == 1 ? "item" : "items",
                       fmt::join(names, ", "));
  }

 private:
  std::uint64_t count_ = 0;
  std::map<std::uint64_t, std::string> first_;  // by their place in the input
};

}  // namespace flyball::xargs
