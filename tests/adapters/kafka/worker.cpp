// kafka_worker BROKERS TOPIC STRATEGY LOG: a member of the group TOPIC. It appends a line to the
// log for each record, and sends the record's value to TOPIC-out.
#include <fcntl.h>
#include <sys/prctl.h>

#include <chrono>
#include <csignal>
#include <iostream>
#include <thread>
#include <vector>

#include <flyball/flyball.hpp>

#include "adapters/kafka/cluster.hpp"
#include "support/files.hpp"

int main(int argc, char** argv) try {
  using namespace flyball;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  const std::vector<std::string> words(argv, argv + argc);
  const std::string& topic = words.at(2);
  const auto quiet = [](std::string_view) {};
  kafka::property_map properties = test::test_properties();
  kafka::producer results({.brokers = words[1], .properties = properties, .on_warning = quiet});
  properties["partition.assignment.strategy"] = words.at(3);
  kafka::consumer records({.brokers = words[1],
                           .topics = {topic},
                           .group = topic,
                           .drain = true,
                           .output = &results,
                           .commit_interval = seconds(0.1),
                           .properties = properties,
                           .on_warning = quiet});
  const detail::descriptor log(words.at(4), O_WRONLY | O_APPEND);
  pool workers({.max_threads = 4});
  const auto handle = [&](const kafka::record& one) {
    std::this_thread::sleep_for(std::chrono::milliseconds(one.offset % 7 == 0 ? 40 : 5));
    detail::write_all(log.get(), std::to_string(getpid()) + " " + *one.value + "\n", words[4]);
    return kafka::message{.topic = topic + "-out", .value = one.value};
  };
  from(records).map(workers, handle).run([&](const kafka::message& one) { results.send(one); });
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
