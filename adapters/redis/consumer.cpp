// Reading new entries, and taking over those that others have left.
#include <flyball/redis.hpp>

#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <random>
#include <utility>

#include <flyball/detail/future_state.hpp>

#include "holdings.hpp"
#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::redis {
namespace {

using namespace std::chrono_literals;
using detail::clock;
using detail::redis_reply;
using detail::require;

consumer_options completed(consumer_options options) {
  require(!options.stream.empty(), "a Redis consumer needs the name of a stream");
  require(!options.group.empty(), "a Redis consumer needs the name of a group");
  require(options.reclaim_after >= 100ms && options.reclaim_after <= std::chrono::years(1),
          "reclaim_after must be from 100 ms to a year");
  require(options.redeliver_after >= 0s, "redeliver_after must be 0 or more");
  require(options.max_deliveries >= 1, "max_deliveries must be at least 1");
  require(options.dead_letter_stream != options.stream,
          "dead_letter_stream must not be the stream itself");
  if (options.dead_letter_stream.empty()) options.dead_letter_stream = options.stream + ":dead";
  options.on_warning = detail::or_standard_error(std::move(options.on_warning));
  return options;
}

// Never reused: containers share host names and process numbers.
std::string new_consumer_name() {
  std::array<char, 256> host{};
  gethostname(host.data(), host.size() - 1);
  return std::string(host.data()) + "-" + std::to_string(getpid()) + "-" +
         std::to_string(std::random_device()());
}

}  // namespace

const std::string& entry::at(std::string_view field) const {
  const auto found = std::ranges::find(fields, field, &field_list::value_type::first);
  if (found != fields.end()) return found->second;
  throw std::out_of_range("flyball: entry " + id + " has no field '" + std::string(field) + "'");
}

class consumer::impl {
 public:
  explicit impl(consumer_options given)
      : member_{.options = completed(std::move(given)), .name = new_consumer_name()},
        link_(member_.connect()),
        held_(member_) {}

  [[nodiscard]] detail::holdings& held() { return held_; }
  [[nodiscard]] std::uint64_t dead_letters() const { return member_.dead_letters; }

  bool fetch(std::vector<entry>& into, std::size_t most, const std::stop_token& stop) {
    constexpr std::size_t largest_read = 4096;
    most = std::min(most, largest_read);
    try {
      while (into.empty() && !stop.stop_requested()) {
        held_.check();
        if (clock::now() >= reclaim_at_) reclaim(into, most, stop);
        if (into.size() < most) read_new(into, most - into.size(), stop);
        if (into.empty() && options().drain && nothing_pending(stop)) {
          // An entry may have been added just before the last one was acknowledged.
          read_new(into, most, stop);
          return !into.empty();
        }
      }
    } catch (const detail::redis_interrupted&) {
      return true;
    }
    return true;
  }

  // Leaves the group if nothing is pending under this name, which deleting it would drop.
  void leave() {
    const auto& [stream, group] = std::tie(options().stream, options().group);
    if (link_.send({"XPENDING", stream, group, "-", "+", "1", member_.name}).items.empty()) {
      link_.send({"XGROUP", "DELCONSUMER", stream, group, member_.name});
    }
  }

  seconds agree_on_epoch(seconds proposed) {
    const std::string key = options().stream + ":flyball-epoch:" + options().group;
    link_.send({"SET", key, detail::whole_milliseconds(proposed), "NX"});
    const auto agreed = detail::parse_number<std::uint32_t>(link_.send({"GET", key}).text);
    if (!agreed) throw error("flyball: the Redis key " + key + " must be a number of milliseconds");
    const seconds epoch = std::chrono::milliseconds(*agreed);

    const seconds before = std::chrono::system_clock::now().time_since_epoch();
    const redis_reply time = link_.send({"TIME"});
    const seconds after = std::chrono::system_clock::now().time_since_epoch();
    const seconds server(std::stod(time.items.at(0).text) + std::stod(time.items.at(1).text) / 1e6);
    if (const seconds off = std::max(before - server, server - after); off > epoch / 100) {
      options().on_warning("flyball: this machine's clock is " + detail::whole_milliseconds(off) +
                           " ms from the Redis server's, too far to tune in step with the group");
    }
    return epoch;
  }

 private:
  [[nodiscard]] const consumer_options& options() const { return member_.options; }

  void hand_out(entry one, bool suspect, std::vector<entry>& into) {
    if (held_.take(one, suspect)) into.push_back(std::move(one));
  }

  void read_new(std::vector<entry>& into, std::size_t most, const std::stop_token& stop) {
    detail::redis_command command{"XREADGROUP", "GROUP", options().group,
                                  member_.name, "COUNT", std::to_string(most)};
    // Briefly, as only the reply ends the wait.
    if (into.empty()) command.insert(command.end(), {"BLOCK", "50"});
    command.insert(command.end(), {"STREAMS", options().stream, ">"});
    redis_reply streams = link_.send(command, stop);
    if (streams.items.empty()) return;
    for (redis_reply& one : streams.items.front().items.at(1).items) {
      hand_out(detail::to_entry(std::move(one), 1), false, into);
    }
  }

  bool nothing_pending(const std::stop_token& stop) {
    return link_.send({"XPENDING", options().stream, options().group}, stop).items.at(0).number ==
           0;
  }

  // Goes through the overdue entries a page at a time.
  void reclaim(std::vector<entry>& into, std::size_t most, const std::stop_token& stop) {
    const redis_reply page = link_.send(
        {"XPENDING", options().stream, options().group, "IDLE",
         detail::whole_milliseconds(options().reclaim_after), cursor_, "+", std::to_string(most)},
        stop);
    // While the server was away nobody could renew a claim, so give the living time to.
    const auto back_at = link_.reconnected_at();
    const bool fair = !back_at || clock::now() - *back_at > options().reclaim_after + 2s;
    for (const redis_reply& row : page.items) {
      const std::string& id = row.items.at(0).text;
      const bool returned = row.items.at(1).text == detail::parking_name;
      if ((fair || returned) && !held_.holds(id)) {
        take_over(id, static_cast<std::uint64_t>(row.items.at(3).number), returned, into, stop);
      }
    }
    const bool more = page.items.size() == most;
    cursor_ = more ? "(" + page.items.back().items.at(0).text : "-";
    if (!more)
      reclaim_at_ = detail::deadline_after(std::min<seconds>(options().reclaim_after / 4, 250ms));
  }

  void take_over(const std::string& id, std::uint64_t deliveries, bool returned,
                 std::vector<entry>& into, const std::stop_token& stop) {
    // An entry that kills its consumer takes along those held with it. So last chances are given
    // one at a time, and only the guilty one is buried.
    const bool suspect = !returned && deliveries + 1 == options().max_deliveries;
    if (suspect && held_.holds_suspect()) return;
    // The idle time makes the claim fail if the owner has renewed it, or another was first.
    const auto commands = std::to_array<detail::redis_command>(
        {{"XCLAIM", options().stream, options().group, member_.name,
          detail::whole_milliseconds(options().reclaim_after), id},
         {"XRANGE", options().stream, id, id}});
    std::vector<redis_reply> replies = link_.send_all(commands, stop);
    // For a trimmed entry Redis 7 answers nothing, and Redis 6 a nil.
    if (replies[1].items.empty()) {
      member_.bury(link_, id, deliveries, detail::trimmed_cause, stop);
    } else if (!replies[0].items.empty() && deliveries >= options().max_deliveries) {
      member_.bury(link_, id, deliveries, "no delivery of it was acknowledged", stop);
    } else if (!replies[0].items.empty()) {
      hand_out(detail::to_entry(std::move(replies[1].items.front()), deliveries + 1), suspect,
               into);
    }
  }

  detail::redis_member member_;
  detail::redis_connection link_;
  detail::holdings held_;
  std::string cursor_ = "-";
  clock::time_point reclaim_at_;
};

consumer::consumer(consumer_options options) : impl_(std::make_unique<impl>(std::move(options))) {}
consumer::consumer(consumer&&) noexcept = default;
consumer& consumer::operator=(consumer&&) noexcept = default;
consumer::~consumer() = default;

tuning consumer::shared_tuning(tuning own) {
  own.validate();
  own.epoch = impl_->agree_on_epoch(own.epoch > 0s ? own.epoch : 1min);
  return own;
}

std::uint64_t consumer::dead_letters() const { return impl_->dead_letters(); }

bool consumer::fetch(std::vector<entry>& into, std::size_t most, std::stop_token stop) {
  return impl_->fetch(into, most, stop);
}

void consumer::acknowledge(std::span<const receipt> ended) { impl_->held().settle(ended); }

void consumer::finish() {
  impl_->held().flush();
  impl_->leave();
}

}  // namespace flyball::redis
