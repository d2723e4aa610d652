// A run's side of its source's leases.
#pragma once

#include <atomic>
#include <cstddef>
#include <functional>
#include <stop_token>
#include <unordered_map>
#include <utility>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/event_guide.hpp>
#include <flyball/detail/pinned.hpp>

#include "scheduler/id_supply.hpp"

namespace flyball::detail {

class lease_link : pinned {
 public:
  lease_link(const lease& origin, const std::stop_token& of_run, std::function<void()> on_ending)
      : origin_(&origin),
        ending_(origin.ending.get_token()),
        tell_(ending_, std::move(on_ending)),
        with_lease_(origin.ended.get_token(), [this] { stop_.request_stop(); }),
        with_run_(of_run, [this] { stop_.request_stop(); }) {}

  [[nodiscard]] bool is_ending() const { return ending_.stop_requested(); }
  // For the handlers of its events: the run's stop, or the lease's end.
  [[nodiscard]] const std::stop_token& token() const { return token_; }
  [[nodiscard]] scope_id scope() const { return scope_; }

 private:
  friend class lease_table;
  using callback = std::stop_callback<std::function<void()>>;

  const lease* origin_;
  std::stop_token ending_;
  std::stop_source stop_;
  std::stop_token token_ = stop_.get_token();
  scope_id scope_{id_supply::take()};
  callback tell_;
  callback with_lease_;
  callback with_run_;
  std::size_t events_ = 0;
};

// A link lasts while the run has events of its lease.
class lease_table : pinned {
 public:
  lease_table(std::stop_token of_run, std::function<void()> wake)
      : of_run_(std::move(of_run)), wake_(std::move(wake)) {}

  [[nodiscard]] lease_link& join(const lease& origin) {
    auto place = links_.find(&origin);
    if (place == links_.end()) {
      const auto on_ending = [this] {
        any_ending_ = true;
        wake_();
      };
      place = links_.try_emplace(&origin, origin, of_run_, on_ending).first;
    }
    ++place->second.events_;
    return place->second;
  }
  void leave(lease_link& link) {
    const lease* const origin = link.origin_;
    if (--link.events_ == 0) links_.erase(origin);
  }
  // Whether a lease has begun to end since the last call.
  [[nodiscard]] bool take_news() {
    return any_ending_.load(std::memory_order_relaxed) && any_ending_.exchange(false);
  }

 private:
  std::stop_token of_run_;
  std::function<void()> wake_;
  std::atomic<bool> any_ending_{false};
  std::unordered_map<const lease*, lease_link> links_;
};

}  // namespace flyball::detail
