// Sends one request over and over from a pool, with a connection for each worker.
// real_servers.py starts the servers and calls this.
//
//   bench_server_client postgres CONNINFO SQL THREADS WARM-UP LENGTH
//   bench_server_client http ORIGIN PATH THREADS WARM-UP LENGTH
//
// THREADS 0 is a pool with default options. The requests that count are those that end in the
// LENGTH seconds after the first WARM-UP seconds. Prints their successes per second, the mean
// latency of those in seconds and the share that failed, and then the last error, if any.
#include <httplib.h>
#include <libpq-fe.h>

#include <chrono>
#include <cstddef>
#include <exception>
#include <memory>
#include <mutex>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include <fmt/core.h>

#include <flyball/flyball.hpp>

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

// Both kinds of connection open on first use, and again once broken. send() throws on failure.

class postgres_connection {
 public:
  explicit postgres_connection(std::string conninfo) : conninfo_(std::move(conninfo)) {}

  void send(const std::string& sql) {
    if (!open()) link_.reset(PQconnectdb(conninfo_.c_str()));
    if (!open()) throw std::runtime_error(PQerrorMessage(link_.get()));
    const std::unique_ptr<PGresult, decltype(&PQclear)> result(PQexec(link_.get(), sql.c_str()),
                                                               PQclear);
    const ExecStatusType status = PQresultStatus(result.get());
    if (status != PGRES_TUPLES_OK && status != PGRES_COMMAND_OK) {
      throw std::runtime_error(PQerrorMessage(link_.get()));
    }
  }

 private:
  [[nodiscard]] bool open() const { return link_ && PQstatus(link_.get()) == CONNECTION_OK; }

  std::string conninfo_;
  std::unique_ptr<PGconn, decltype(&PQfinish)> link_{nullptr, PQfinish};
};

class http_connection {
 public:
  explicit http_connection(const std::string& origin) : client_(origin) {
    client_.set_keep_alive(true);
  }

  void send(const std::string& path) {
    const httplib::Result reply = client_.Get(path);
    if (!reply) throw std::runtime_error(httplib::to_string(reply.error()));
    if (reply->status != 200) throw std::runtime_error(fmt::format("status {}", reply->status));
  }

 private:
  httplib::Client client_;
};

struct run {
  std::string address;
  std::string request;
  std::size_t threads = 0;
  seconds warm_up{0};
  seconds length{0};
};

struct tally {
  std::size_t succeeded = 0;
  std::size_t failed = 0;
  seconds latency{0};  // summed over the successes
  std::string last_error;
};

template <class Connection>
tally measure(const run& plan) {
  std::mutex mutex;
  tally total;
  per_worker<Connection> connection([&] { return Connection(plan.address); });
  const auto from = steady::now() + plan.warm_up;
  const auto until = from + plan.length;
  const auto counts = [&](steady::time_point ended) { return from <= ended && ended < until; };

  const auto request = [&] {
    const steady::time_point began = steady::now();
    try {
      connection->send(plan.request);
      const steady::time_point ended = steady::now();
      if (!counts(ended)) return;
      const std::scoped_lock guard(mutex);
      ++total.succeeded;
      total.latency += ended - began;
    } catch (const std::runtime_error& error) {
      this_task::fail();
      if (!counts(steady::now())) return;
      const std::scoped_lock guard(mutex);
      ++total.failed;
      total.last_error = error.what();
    }
  };

  pool workers(plan.threads == 0
                   ? options{}
                   : options{.min_threads = plan.threads, .max_threads = plan.threads});
  while (steady::now() < until) static_cast<void>(workers.try_post_for(10ms, request));
  workers.shutdown(shutdown_mode::cancel);
  return total;
}

void report(const run& plan, const tally& total) {
  const auto succeeded = static_cast<double>(total.succeeded);
  const auto failed = static_cast<double>(total.failed);
  fmt::print("{} {} {}\n{}", succeeded / plan.length.count(),
             total.succeeded == 0 ? 0 : total.latency.count() / succeeded,
             total.failed == 0 ? 0 : failed / (succeeded + failed), total.last_error);
}

}  // namespace
}  // namespace flyball::bench

int main(int argc, char** argv) {
  using namespace flyball::bench;
  try {
    const std::span raw(argv, static_cast<std::size_t>(argc));
    const std::vector<std::string> words(raw.begin(), raw.end());
    if (words.size() != 7 || (words[1] != "postgres" && words[1] != "http")) {
      throw std::invalid_argument("expected postgres|http ADDRESS REQUEST THREADS WARM-UP LENGTH");
    }
    const run plan{.address = words[2],
                   .request = words[3],
                   .threads = std::stoul(words[4]),
                   .warm_up = flyball::seconds(std::stod(words[5])),
                   .length = flyball::seconds(std::stod(words[6]))};
    report(plan, words[1] == "postgres" ? measure<postgres_connection>(plan)
                                        : measure<http_connection>(plan));
  } catch (const std::exception& error) {
    fmt::print(stderr, "bench_server_client: {}\n", error.what());
    return 2;
  }
}
