#include "enrich.hpp"

#include <libpq-fe.h>

#include <memory>
#include <span>
#include <stdexcept>
#include <utility>

#include <flyball/flyball.hpp>
#include <flyball/redis.hpp>

namespace enrichment {
namespace {

class database {
 public:
  explicit database(const std::string& url) : link_(PQconnectdb(url.c_str()), PQfinish) {
    if (broken()) throw std::runtime_error(PQerrorMessage(link_.get()));
  }

  [[nodiscard]] bool broken() const { return PQstatus(link_.get()) != CONNECTION_OK; }

  // The host is a parameter, never part of the SQL.
  [[nodiscard]] std::string owner_of(const std::string& host) {
    const char* const parameter = host.c_str();
    const std::unique_ptr<PGresult, decltype(&PQclear)> rows(
        PQexecParams(link_.get(), "SELECT owner_of($1)", 1, nullptr, &parameter, nullptr, nullptr,
                     0),
        PQclear);
    if (PQresultStatus(rows.get()) != PGRES_TUPLES_OK) {
      throw std::runtime_error(PQerrorMessage(link_.get()));
    }
    return PQgetvalue(rows.get(), 0, 0);
  }

 private:
  std::unique_ptr<PGconn, decltype(&PQfinish)> link_;
};

}  // namespace

void enrich(const deployment& where, std::optional<std::size_t> threads, std::stop_token stop,
            const std::function<void(std::size_t)>& on_result) {
  namespace redis = flyball::redis;
  constexpr std::size_t most_connections = 180;

  redis::consumer events(
      {.url = where.redis_url, .stream = where.events, .group = "enrich", .drain = true});
  redis::producer results({.url = where.redis_url, .stream = where.results});
  flyball::per_worker<database> connection([&] { return database(where.postgres_url); });
  flyball::pool lookups({.min_threads = threads.value_or(1),
                         .max_threads = threads.value_or(most_connections),
                         .name = "lookup",
                         .tuning = events.shared_tuning()});
  flyball::pool writer({.min_threads = 1, .max_threads = 1, .name = "write"});

  const auto look_up = [&](const redis::entry& event) {
    if (connection->broken()) connection.discard();
    redis::field_list enriched = event.fields;
    enriched.emplace_back("owner", connection->owner_of(event.at("host")));
    return enriched;
  };
  const auto write_back = [&](std::span<redis::field_list> batch) { results.add_all(batch); };

  flyball::from(events)
      .map(lookups, look_up, {.retry = {.max_attempts = 3}})
      .map_batches(writer, {}, write_back)
      .run([&](std::monostate) { on_result(lookups.stats().limit); }, {.stop = std::move(stop)});
}

}  // namespace enrichment
