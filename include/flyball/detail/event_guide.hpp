// What a source such as Kafka knows about its events beyond their values.
#pragma once

#include <cstddef>
#include <limits>
#include <optional>
#include <stop_token>
#include <vector>

namespace flyball::detail {

// The source's right to some of its events, which it may lose during a run. They then get the
// receipt `unfinished`, unless they have been through all stages.
struct lease {
  std::stop_source ending;  // no attempt at them starts any more
  std::stop_source ended;   // those that are running are asked to stop
};

struct event_facts {
  // For each stage that has no key of its own.
  std::optional<std::size_t> key{};
  // It must last until the event's receipt.
  const lease* held_under = nullptr;
};

struct event_guide {
  bool has_keys = false;
  // The source holds back the events of a lease while this many of them are in the run.
  std::size_t most_of_a_lease = std::numeric_limits<std::size_t>::max();
  // One for each event of the latest fetch.
  std::vector<event_facts> fetched{};
};

}  // namespace flyball::detail
