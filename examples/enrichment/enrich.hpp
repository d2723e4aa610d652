// The event-enrichment deployment of the TCC paper: events come from one Redis stream, each is
// looked up in PostgreSQL, and the results go to another stream. Run it on any number of machines.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <stop_token>
#include <string>

namespace enrichment {

struct deployment {
  std::string redis_url;
  std::string postgres_url;
  std::string events = "events";
  std::string results = "enriched";
};

// Until the events are drained or `stop` is requested. Without `threads` the pool tunes itself.
// Calls `on_result` with the pool's limit after each result is written.
void enrich(const deployment& where, std::optional<std::size_t> threads, std::stop_token stop,
            const std::function<void(std::size_t)>& on_result);

}  // namespace enrichment
