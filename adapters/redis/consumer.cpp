// Joining a group, and reading its new entries.
#include <flyball/redis.hpp>

#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <random>
#include <utility>

#include <flyball/detail/event_size.hpp>

#include "reclaimer.hpp"
#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::redis {
namespace {

using namespace std::chrono_literals;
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

std::size_t entry::bytes() const {
  return sizeof(entry) + id.size() + detail::event_size<field_list>::of(fields);
}

class consumer::impl {
 public:
  explicit impl(consumer_options given)
      : member_{.options = completed(std::move(given)), .name = new_consumer_name()},
        link_(member_),
        held_(member_),
        reclaimer_(member_, link_, held_) {
    static_cast<void>(nothing_pending({}));  // creates a group that is missing
  }

  [[nodiscard]] detail::holdings& held() { return held_; }
  [[nodiscard]] std::uint64_t dead_letters() const { return member_.dead_letters; }

  bool fetch(std::vector<entry>& into, std::size_t most, const std::stop_token& stop) {
    constexpr std::size_t largest_read = 4096;
    most = std::min(most, largest_read);
    try {
      while (into.empty() && !stop.stop_requested()) {
        held_.check();
        reclaimer_.run(into, most, stop);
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

  void finish() {
    // A later run waits for the server anew.
    const auto end_outage = [this] { member_.outage = detail::no_outage; };
    try {
      held_.flush();
    } catch (...) {
      end_outage();
      throw;
    }
    end_outage();
    leave();
  }

  seconds agree_on_epoch(seconds proposed) {
    const std::string key = options().stream + ":flyball-epoch:" + options().group;
    try {
      server().send_once({"SET", key, detail::whole_milliseconds(proposed), "NX"});
    } catch (const detail::redis_away&) {  // NOLINT(bugprone-empty-catch): it may well be there
    }
    const std::string stored = server().send({"GET", key}).text;
    if (stored.empty()) return proposed;
    const auto agreed = detail::parse_number<std::uint32_t>(stored);
    if (!agreed) throw error("flyball: the Redis key " + key + " must be a number of milliseconds");
    const seconds epoch = std::chrono::milliseconds(*agreed);

    const seconds before = std::chrono::system_clock::now().time_since_epoch();
    const redis_reply time = server().send({"TIME"});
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

  [[nodiscard]] detail::redis_connection& server() { return link_.server(); }

  // Leaves the group if nothing is pending under this name, which deleting it would drop. That is
  // not worth waiting for, as the others remove the name in time.
  void leave() {
    const auto& [stream, group] = std::tie(options().stream, options().group);
    if (!server().is_connected()) return;
    try {
      if (server()
              .send_once({"XPENDING", stream, group, "-", "+", "1", member_.name})
              .items.empty())
        server().send_once({"XGROUP", "DELCONSUMER", stream, group, member_.name});
    } catch (const detail::redis_away&) {  // NOLINT(bugprone-empty-catch)
    }
  }

  void read_new(std::vector<entry>& into, std::size_t most, const std::stop_token& stop) {
    detail::redis_command command{"XREADGROUP", "GROUP", options().group,
                                  member_.name, "COUNT", std::to_string(most)};
    // Briefly, as only the reply ends the wait.
    if (into.empty()) command.insert(command.end(), {"BLOCK", "50"});
    command.insert(command.end(), {"STREAMS", options().stream, ">"});
    redis_reply streams = server().send(command, stop);
    if (streams.items.empty()) return;
    for (redis_reply& one : streams.items.front().items.at(1).items) {
      held_.take(into.emplace_back(detail::to_entry(std::move(one), 1)), false);
    }
  }

  bool nothing_pending(const std::stop_token& stop) {
    return server()
               .send({"XPENDING", options().stream, options().group}, stop)
               .items.at(0)
               .number == 0;
  }

  detail::redis_member member_;
  detail::group_link link_;
  detail::holdings held_;
  detail::reclaimer reclaimer_;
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

void consumer::finish() { impl_->finish(); }

}  // namespace flyball::redis
