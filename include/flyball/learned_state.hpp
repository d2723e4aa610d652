// What a controller has learned, and its file, for a warm start. `options::state_file` does all
// of this for a pool. docs/guide.md gives the format.
#pragma once

#include <chrono>
#include <cstddef>
#include <filesystem>
#include <optional>

namespace flyball {

struct learned_state {
  std::size_t limit = 1;  // the size it settled at
  std::size_t wall = 0;   // the smallest size known to do harm; 0 if none

  friend bool operator==(const learned_state&, const learned_state&) = default;
};

// Replaces the file atomically. Throws std::system_error naming the path.
void save_learned_state(
    const std::filesystem::path& path, const learned_state& state,
    std::chrono::system_clock::time_point now = std::chrono::system_clock::now());

// Empty if there is no such file. Throws std::runtime_error naming the path and the cause if it
// is unreadable, damaged, from a later release or older than 30 days.
[[nodiscard]] std::optional<learned_state> load_learned_state(
    const std::filesystem::path& path,
    std::chrono::system_clock::time_point now = std::chrono::system_clock::now());

}  // namespace flyball
