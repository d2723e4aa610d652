// A Redis stream as a source, shared by any number of processes through a consumer group. Link
// flyball::redis. The server must be Redis 6.2 or later, and not a cluster.
//
//   flyball::redis::consumer jobs({.url = "redis://db/2", .stream = "jobs", .group = "enrich"});
//   flyball::pool pool({.tuning = jobs.shared_tuning()});
//   flyball::from(jobs).map(pool, [](const auto& job) { enrich(job.at("id")); }).run();
//
// Delivery is at least once: an entry is acknowledged after it has reached the sink, so a handler
// must be safe to repeat.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <stdexcept>
#include <stop_token>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <flyball/source.hpp>
#include <flyball/time.hpp>
#include <flyball/tuning.hpp>

namespace flyball::redis {

// The server refused a command, or stayed out of reach. The message never holds the password.
class error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

using field_list = std::vector<std::pair<std::string, std::string>>;

struct entry {
  std::string id;
  field_list fields;
  std::uint64_t deliveries = 1;  // including this one

  // The value of the first field of that name. Throws std::out_of_range naming it if there is none.
  [[nodiscard]] const std::string& at(std::string_view field) const;
  // For run_options::window_bytes.
  [[nodiscard]] std::size_t bytes() const;
};

struct consumer_options {
  // redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE] or unix://[[USER]:PASSWORD@]/PATH[?db=N], with
  // %XX escapes. If it has no password, that in FLYBALL_REDIS_PASSWORD is used.
  std::string url = "redis://127.0.0.1";
  std::string stream{};
  // Created if it is missing, to start at the stream's beginning.
  std::string group{};

  // Whether the source ends once no entry is new, or pending with any consumer.
  bool drain = false;
  // When the entries of a silent consumer are taken over. A live one renews its claims three times
  // as often, however slow its work. The whole group must use one value.
  seconds reclaim_after = std::chrono::seconds(30);
  // When an entry that has failed is offered again, to any consumer. At most `reclaim_after`.
  seconds redeliver_after = std::chrono::seconds(1);
  // An entry that has failed, or outlived its consumer, this many times is moved to
  // `dead_letter_stream`, which by default is the stream's name and ":dead". One that has outlived
  // a consumer gets two deliveries at least, as it may not have run.
  std::uint64_t max_deliveries = 5;
  std::string dead_letter_stream{};

  // How long a server that is lost, loading, busy or full is tried again before the run ends.
  seconds reconnect_for = std::chrono::minutes(10);
  // Takes what would otherwise be written to standard error. Called from several threads.
  std::function<void(std::string_view)> on_warning{};
};

// For one run at a time.
class consumer final : public source<entry> {
 public:
  // Connects and joins the group. Throws std::invalid_argument naming a bad option, or
  // redis::error.
  explicit consumer(consumer_options options);
  consumer(consumer&&) noexcept;
  consumer& operator=(consumer&&) noexcept;
  consumer(const consumer&) = delete;
  consumer& operator=(const consumer&) = delete;
  ~consumer() override;

  // `own` with the group's tuning::epoch, so that all its consumers tune in step. The first to ask
  // sets it: to its own, or to a minute if it has none. Warns if this machine's clock is too far
  // from the server's. Call it before the run.
  [[nodiscard]] tuning shared_tuning(tuning own = {});
  // Entries that this consumer has moved to the dead-letter stream.
  [[nodiscard]] std::uint64_t dead_letters() const;

  bool fetch(std::vector<entry>& into, std::size_t most, std::stop_token stop) override;
  void acknowledge(std::span<const receipt> ended) override;
  [[nodiscard]] bool keeps_failures() const override { return true; }
  void finish() override;
  [[nodiscard]] bool starts_over() const override { return false; }

 private:
  class impl;
  std::unique_ptr<impl> impl_;
};

struct producer_options {
  std::string url = "redis://127.0.0.1";
  std::string stream{};
  seconds reconnect_for = std::chrono::minutes(10);
  std::function<void(std::string_view)> on_warning{};
};

// Appends to a stream. Not thread-safe: see per_worker. Entries that were under way when the
// connection broke are sent again, and so may appear twice.
class producer {
 public:
  // Connects. Throws std::invalid_argument naming a bad option, or redis::error.
  explicit producer(producer_options options);
  producer(producer&&) noexcept;
  producer& operator=(producer&&) noexcept;
  producer(const producer&) = delete;
  producer& operator=(const producer&) = delete;
  ~producer();

  void add(const field_list& fields);
  // In one round trip.
  void add_all(std::span<const field_list> entries);

 private:
  class impl;
  std::unique_ptr<impl> impl_;
};

}  // namespace flyball::redis
