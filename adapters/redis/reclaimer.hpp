// Takes over the pending entries that have been given back, or whose consumer has fallen silent.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "holdings.hpp"

namespace flyball::detail {

class reclaimer {
 public:
  reclaimer(redis_member& member, group_link& link, holdings& held)
      : member_(&member), link_(&link), held_(&held) {}

  // If it is time, goes through a page of up to `most` overdue entries.
  void run(std::vector<redis::entry>& into, std::size_t most, const std::stop_token& stop);

 private:
  struct overdue {
    std::string id;
    std::string holder;
    seconds idle{0};
    std::uint64_t deliveries = 0;
    bool abandoned = false;  // by a consumer that may have died of it
  };
  struct suspicion {
    clock::time_point since;
    bool seen_in_this_pass = true;
  };

  [[nodiscard]] std::vector<overdue> next_page(std::size_t most, const std::stop_token& stop);
  [[nodiscard]] bool has_fallen_silent(const overdue& one, clock::time_point now);
  void take_over(const std::vector<overdue>& page, std::vector<redis::entry>& into,
                 const std::stop_token& stop);
  void end_pass(const std::stop_token& stop);
  [[nodiscard]] const redis::consumer_options& options() const { return member_->options; }

  redis_member* member_;
  group_link* link_;
  holdings* held_;
  std::string cursor_ = "-";
  clock::time_point next_pass_;
  clock::time_point next_sweep_;
  std::map<std::string, suspicion> suspects_;  // the consumers that have overdue entries
  // After a broken connection, one pass looks for entries whose delivery never arrived.
  std::optional<clock::time_point> known_reconnection_;
  bool seeks_strays_ = false;
};

}  // namespace flyball::detail
