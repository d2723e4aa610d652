// librdkafka's mock cluster on loopback, or the brokers in FLYBALL_TEST_KAFKA. Those must create
// topics on demand, with four partitions, and allow sessions of 4 s. FLYBALL_TEST_KAFKA_PROPERTIES
// has NAME=VALUE pairs, separated by blanks.
#pragma once

#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>

#include <cstdlib>
#include <sstream>
#include <string>

#include <flyball/kafka.hpp>

namespace flyball::test {

inline std::string environment(const char* name) {
  const char* const value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr ? value : "";
}

inline kafka::property_map test_properties() {
  kafka::property_map made{{"session.timeout.ms", "4000"},
                           {"heartbeat.interval.ms", "200"},
                           {"max.poll.interval.ms", "4000"},
                           {"fetch.wait.max.ms", "20"},
                           {"reconnect.backoff.max.ms", "500"}};
  std::istringstream words(environment("FLYBALL_TEST_KAFKA_PROPERTIES"));
  for (std::string word; words >> word;)
    made[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
  return made;
}

}  // namespace flyball::test
