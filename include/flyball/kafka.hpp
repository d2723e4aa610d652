// Kafka topics as a source, shared by any number of processes through a consumer group, and a
// producer for the results. Link flyball::kafka.
//
//   flyball::kafka::producer results({.brokers = "kafka:9092"});
//   flyball::kafka::consumer orders(
//       {.brokers = "kafka:9092", .topics = {"orders"}, .group = "ship", .output = &results});
//   flyball::from(orders).map(pool, ship).run([&](flyball::kafka::message note) {
//     results.send(note);
//   });
//
// Delivery is at least once, so a handler must be safe to repeat.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <stdexcept>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/source.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {
class kafka_outbox;
}

namespace flyball::kafka {

// The brokers cannot be reached at the start, or have refused something for good.
class error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// Those of librdkafka, such as {"security.protocol", "sasl_ssl"}.
using property_map = std::map<std::string, std::string>;
using timestamp = std::chrono::sys_time<std::chrono::milliseconds>;

// Keys and values are bytes. Kafka tells a missing one from an empty one.
struct header {
  std::string name;
  std::optional<std::string> value{};

  bool operator==(const header&) const = default;
};

// What a consumer has read.
struct record {
  std::string topic;
  std::int32_t partition = 0;
  std::int64_t offset = 0;
  std::optional<std::string> key{};
  std::optional<std::string> value{};
  std::vector<header> headers{};
  std::optional<timestamp> time{};

  // For run_options::window_bytes.
  [[nodiscard]] std::size_t bytes() const;
};

// What a producer is to write.
struct message {
  std::string topic;
  std::optional<std::string> key{};
  std::optional<std::string> value{};
  std::vector<header> headers{};
  std::optional<std::int32_t> partition{};  // by default chosen by the key
  std::optional<timestamp> time{};          // by default the present
};

struct producer_options {
  std::string brokers{};  // HOST:PORT, separated by commas
  // `enable.idempotence` is true unless it is set here.
  property_map properties{};
  // Takes what would otherwise be written to standard error. Called from several threads.
  std::function<void(std::string_view)> on_warning{};
};

// Thread-safe. Once a message could not be delivered, every call throws kafka::error.
class producer {
 public:
  // Connects. Throws std::invalid_argument naming a bad option, or kafka::error.
  explicit producer(producer_options options);
  producer(producer&&) noexcept;
  producer& operator=(producer&&) noexcept;
  producer(const producer&) = delete;
  producer& operator=(const producer&) = delete;
  // Flushes, unless a run has given up on all that waits, and gives an error as a warning.
  ~producer();

  // Queues it, and waits only while the queue is full. A message that is refused at once, as for
  // its size, throws kafka::error and does no other harm.
  void send(const message& one);
  // Waits until the brokers have confirmed all that was sent before, or `message.timeout.ms`.
  void flush();

 private:
  friend class consumer;
  std::shared_ptr<detail::kafka_outbox> outbox_;
};

// Which records run one at a time and in order, in each stage that has no key of its own.
enum class ordering : std::uint8_t {
  key,  // those with one key in one partition; records without a key are not ordered
  partition,
  none,
};

struct consumer_options {
  std::string brokers{};  // HOST:PORT, separated by commas
  // A name that begins with ^ is a regular expression.
  std::vector<std::string> topics{};
  std::string group{};
  ordering order = ordering::key;
  // Whether the source ends once the group has done all the records that the topics hold.
  bool drain = false;

  // A record is committed only when all that was sent here before it reached the sink has been
  // confirmed. The producer need not outlive the consumer.
  producer* output = nullptr;
  // Takes the records that fail for good in a stage without a dead-letter sink, through `output` if
  // there is one. Without it, such a record ends the run.
  std::string dead_letter_topic{};

  seconds commit_interval = std::chrono::seconds(1);
  // How long a rebalance waits for the running handlers of a partition before it asks them to stop.
  seconds hand_over_time = std::chrono::seconds(5);
  // The most records of one partition in the run, so that one that is stuck leaves room for others.
  std::size_t partition_window = 8192;

  // `auto.offset.reset` is "earliest" unless it is set here.
  property_map properties{};
  // Takes what would otherwise be written to standard error. Called from several threads.
  std::function<void(std::string_view)> on_warning{};
};

struct partition_stats {
  std::string topic;
  std::int32_t partition = 0;
  std::optional<std::int64_t> offset{};  // all below it is done
  std::optional<std::int64_t> lag{};     // from there to the partition's end
  std::size_t in_run = 0;
  bool paused = false;
};

// For one run at a time. It joins the group when a run begins, and leaves it when that ends.
class consumer final : public source<record> {
 public:
  // Connects. Throws std::invalid_argument naming a bad option, or kafka::error.
  explicit consumer(consumer_options options);
  consumer(consumer&&) noexcept;
  consumer& operator=(consumer&&) noexcept;
  consumer(const consumer&) = delete;
  consumer& operator=(const consumer&) = delete;
  ~consumer() override;

  // These three may be called from any thread. The first two ask the brokers where the partitions
  // end, and wait up to two seconds for that.
  [[nodiscard]] std::vector<partition_stats> partitions() const;
  // In the Prometheus text format. It can be appended to pool::metrics().
  [[nodiscard]] std::string metrics() const;
  // Records that this consumer has sent to the dead-letter topic.
  [[nodiscard]] std::uint64_t dead_letters() const;

  bool fetch(std::vector<record>& into, std::size_t most, std::stop_token stop) override;
  void acknowledge(std::span<const receipt> ended) override;
  [[nodiscard]] bool keeps_failures() const override;
  void finish() override;
  [[nodiscard]] bool starts_over() const override { return false; }
  [[nodiscard]] const detail::event_guide* guide_to_events() const override;

 private:
  class impl;
  std::unique_ptr<impl> impl_;
};

}  // namespace flyball::kafka
