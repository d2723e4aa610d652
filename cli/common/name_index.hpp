// Numbers the names in a trace from 0, in order of first appearance.
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <unordered_map>
#include <utility>

namespace flyball::cli {

class name_index {
 public:
  [[nodiscard]] bool empty() const { return numbers_.empty(); }
  [[nodiscard]] std::size_t number_of(const std::string& name) {
    return numbers_.try_emplace(name, numbers_.size()).first->second;
  }

  // Two that differ only in case, accents, encoding, the width of letters or a final full stop.
  [[nodiscard]] std::optional<std::pair<std::string, std::string>> find_lookalikes() const;

 private:
  std::unordered_map<std::string, std::size_t> numbers_;
};

}  // namespace flyball::cli
