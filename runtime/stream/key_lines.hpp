// The events of a stage that wait for an earlier one with their key.
#pragma once

#include <cstddef>
#include <unordered_map>

#include "stream/event.hpp"

namespace flyball::detail {

class key_lines {
 public:
  // Returns whether the event's key was free. If not, release() hands the event out in its turn.
  [[nodiscard]] bool claim(event& one) {
    const auto [place, is_free] = lines_.try_emplace(one.key);
    if (is_free) return true;
    line& mine = place->second;
    mine.waiting.push(one);
    ++mine.length;
    stuck_ += mine.failing ? 1 : 0;
    return false;
  }

  // The key's event has left, with an error or without. Returns the next, which then has the key.
  [[nodiscard]] event* release(const event& one) {
    const auto place = lines_.find(one.key);
    line& mine = place->second;
    event* const next = mine.waiting.pop();
    if (next == nullptr) {
      lines_.erase(place);
      return nullptr;
    }
    mark(mine, false);
    --mine.length;
    mark(mine, one.error != nullptr);
    mine.losses = one.error ? mine.losses + 1 : 0;
    return next;
  }

  // An attempt at the key's event has failed.
  void note_failure(const event& one) { mark(lines_.at(one.key), true); }
  // Whether the last two events with its key have failed for good.
  [[nodiscard]] bool keeps_failing(const event& one) const {
    return lines_.at(one.key).losses >= 2;
  }
  // How many wait behind a key whose latest attempt has failed.
  [[nodiscard]] std::size_t stuck() const { return stuck_; }

 private:
  struct line {
    event_queue waiting;
    std::size_t length = 0;
    std::size_t losses = 0;  // in a row
    bool failing = false;
  };

  void mark(line& mine, bool failing) {
    if (mine.failing) stuck_ -= mine.length;
    mine.failing = failing;
    if (mine.failing) stuck_ += mine.length;
  }

  // A key is here while one of its events is under way.
  std::unordered_map<std::size_t, line> lines_;
  std::size_t stuck_ = 0;
};

}  // namespace flyball::detail
