#include "xargs/queue_options.hpp"

#include <algorithm>
#include <initializer_list>
#include <stdexcept>

#include <fmt/core.h>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

using option_names = std::initializer_list<std::string_view>;

void check_queue(const arguments& given, std::string_view queue, option_names needed,
                 option_names its_own) {
  for (const std::string_view option : needed) {
    if (given.has(queue) && !given.has(option))
      throw std::invalid_argument(fmt::format("{} needs {}", queue, option));
  }
  for (const std::string_view option : its_own) {
    if (given.has(option) && !given.has(queue))
      throw std::invalid_argument(fmt::format("{} needs {}", option, queue));
  }
  for (const std::string_view option :
       {"--arg-file", "--null", "--delimiter", "-E", "--eof", "-L", "--max-lines", "--max-chars",
        "--exit", "--gnu", "--resume", "--resume-by-text", "--dry-run"}) {
    if (given.has(queue) && given.has(option))
      throw std::invalid_argument(fmt::format("{} cannot be used with {}", queue, option));
  }
}

redis::consumer_options redis_options(const arguments& given) {
  using namespace std::chrono_literals;
  redis::consumer_options queue{.url = given.text("--redis").value_or(""),
                                .stream = given.text("--stream").value_or(""),
                                .group = given.text("--group").value_or(""),
                                .drain = given.has("--drain")};
  queue.reclaim_after =
      given.time("--reclaim-after", 100ms, 24h * 365).value_or(queue.reclaim_after);
  queue.max_deliveries =
      given.count("--max-deliveries", 1, 1'000'000).value_or(queue.max_deliveries);
  return queue;
}

// A message never quotes a line, which may hold a password.
kafka::property_map read_properties(const std::string& file) {
  constexpr std::size_t most_bytes = std::size_t{1} << 20U;
  const std::string text = detail::read_text_file(file, most_bytes);
  kafka::property_map properties;
  std::size_t number = 0;
  for (std::size_t from = 0, end = 0; from < text.size(); from = end + 1) {
    end = std::min(text.find_first_of("\r\n", from), text.size());
    const std::string_view line = detail::trim(std::string_view(text).substr(from, end - from));
    if (text.compare(end, 2, "\r\n") == 0) ++end;
    ++number;
    if (line.empty() || line.starts_with('#') || line.starts_with('!')) continue;
    const std::size_t sign = line.find('=');
    if (sign == std::string_view::npos || sign == 0 || line.find('\0') != std::string_view::npos)
      throw std::invalid_argument(fmt::format("{}, line {}: expected NAME=VALUE", file, number));
    properties[std::string(detail::trim(line.substr(0, sign)))] =
        detail::trim(line.substr(sign + 1));
  }
  return properties;
}

kafka::ordering read_ordering(const std::string& word) {
  if (word == "key") return kafka::ordering::key;
  if (word == "partition") return kafka::ordering::partition;
  if (word == "none") return kafka::ordering::none;
  throw std::invalid_argument(
      fmt::format("--order takes 'key', 'partition' or 'none', not '{}'", word));
}

kafka::consumer_options kafka_options(const arguments& given, std::size_t items_per_job) {
  const std::string topic = given.text("--topic").value_or("");
  if (topic.starts_with('^') && !given.has("--dead-letter-topic"))
    throw std::invalid_argument("a --topic that is a regular expression needs --dead-letter-topic");
  kafka::consumer_options queue{
      .brokers = given.text("--kafka").value_or(""),
      .topics = {topic},
      .group = given.text("--group").value_or(""),
      .order = read_ordering(given.text("--order").value_or("key")),
      .drain = given.has("--drain"),
      .dead_letter_topic = given.text("--dead-letter-topic").value_or(topic + ".dead")};
  if (queue.dead_letter_topic.empty())
    throw std::invalid_argument("--dead-letter-topic must not be empty");
  if (items_per_job > 1 && queue.order != kafka::ordering::none)
    throw std::invalid_argument("--max-args above 1 needs --order none with --kafka");
  if (const auto file = given.text("--kafka-config")) queue.properties = read_properties(*file);
  return queue;
}

}  // namespace

std::vector<parameter> queue_parameters() {
  return {{"--redis", "URL",
           "Take the items from a Redis stream: redis://HOST[:PORT][/DB] or unix:///PATH, with the "
           "password in FLYBALL_REDIS_PASSWORD"},
          {"--stream", "NAME", "The stream, whose entries have the field 'item'"},
          {"--reclaim-after", "DURATION", "When a dead worker's items are taken over (30s)"},
          {"--max-deliveries", "N", "Deliveries of a failing item before it goes to NAME:dead (5)"},
          {"--kafka", "BROKERS", "Take the items from a Kafka topic: HOST:PORT[,HOST:PORT...]"},
          {"--topic", "NAME", "The topic, whose records' values are the items"},
          {"--order", "WHICH",
           "What runs one at a time and in order: key (the default), partition, none"},
          {"--dead-letter-topic", "NAME", "Where failed items go (the topic's name and .dead)"},
          {"--kafka-config", "FILE", "Properties of librdkafka, a NAME=VALUE on each line"},
          {"--group", "NAME", "Workers in one group share the items"},
          {"--drain", "", "Exit once the group has done all items"}};
}

void read_queue(const arguments& given, xargs::settings& asked) {
  const bool by_redis = given.has("--redis");
  const bool by_kafka = given.has("--kafka");
  if (by_redis && by_kafka) throw std::invalid_argument("--redis cannot be used with --kafka");
  check_queue(given, "--redis", {"--stream", "--group"},
              {"--stream", "--reclaim-after", "--max-deliveries"});
  check_queue(given, "--kafka", {"--topic", "--group"},
              {"--topic", "--order", "--dead-letter-topic", "--kafka-config"});
  for (const std::string_view option : {"--group", "--drain"}) {
    if (given.has(option) && !by_redis && !by_kafka)
      throw std::invalid_argument(fmt::format("{} needs --redis or --kafka", option));
  }
  if (by_redis) asked.redis = redis_options(given);
  if (by_kafka) asked.kafka = kafka_options(given, asked.size.items);
}

}  // namespace flyball::cli
