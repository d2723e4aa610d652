// A private redis-server on loopback, with a password and an append-only file, for one test.
#pragma once

#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <optional>

#include "connection.hpp"
#include "loopback_port.hpp"
#include "scheduler/pools.hpp"
#include "support/files.hpp"

namespace flyball::test {

// The caller must have no other threads, or `body` must only exec.
template <class F>
pid_t in_child(const F& body) {
  const pid_t child = fork();
  if (child != 0) return child;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  _exit(body());
}

inline int status_of(pid_t child) {
  int status = 0;
  waitpid(child, &status, 0);
  return status;
}

class redis_server : public scratch {
 protected:
  void SetUp() override {
    scratch::SetUp();
    start();
  }
  void TearDown() override {
    crash();
    scratch::TearDown();
  }

  void start(const std::vector<const char*>& settings = {}) {
    const std::string socket = socket_path();
    const std::string port = port_.number();
    std::vector<const char*> words{
        "redis-server",  "--bind",       "127.0.0.1", "--port",         port.c_str(),
        "--unixsocket",  socket.c_str(), "--dir",     folder().c_str(), "--logfile",
        "log",           "--save",       "",          "--appendonly",   "yes",
        "--requirepass", "p@ss/:%"};
    words.insert(words.end(), settings.begin(), settings.end());
    words.push_back(nullptr);
    server_ = in_child([&] { return execvp(words[0], const_cast<char**>(words.data())); });
    const std::string address = settings.empty() ? url() : "redis://" + place();
    while (!error_of([&] { link_.emplace(address, detail::connection_terms()); }).empty()) {
      ASSERT_EQ(waitpid(server_, nullptr, WNOHANG), 0) << "redis-server did not start";
      std::this_thread::sleep_for(5ms);
    }
  }
  void crash() {
    if (server_ == 0) return;
    kill(server_, SIGKILL);
    status_of(std::exchange(server_, 0));
  }

  [[nodiscard]] std::string place() const { return port_.name(); }
  [[nodiscard]] std::string socket_path() const { return folder() / "socket"; }
  [[nodiscard]] std::string url() const { return "redis://:p%40ss%2F:%25@" + place() + "/3"; }
  detail::redis_reply ask(const detail::redis_command& command) { return link_->send(command); }

 private:
  workloads::loopback_port port_;
  pid_t server_ = 0;
  std::optional<detail::redis_connection> link_;
};

class Redis : public redis_server {
 protected:
  [[nodiscard]] redis::consumer_options joining(seconds reclaim_after = 30s) const {
    return {.url = url(),
            .stream = "jobs",
            .group = "g",
            .drain = true,
            .reclaim_after = reclaim_after,
            .redeliver_after = 0s,
            .max_deliveries = 3,
            .on_warning = [](std::string_view) {}};
  }
  void feed(int count) {
    std::vector<redis::field_list> entries(count);
    for (int n = 0; n < count; ++n) entries[n] = {{"n", std::to_string(n)}};
    redis::producer({.url = url(), .stream = "jobs"}).add_all(entries);
  }
  std::int64_t pending() { return ask({"XPENDING", "jobs", "g"}).items.at(0).number; }
  std::vector<redis::entry> dead_letters() {
    redis::consumer_options options = joining();
    options.stream = "jobs:dead";
    std::vector<redis::entry> all;
    from(redis::consumer(options)).run([&](redis::entry one) { all.push_back(std::move(one)); });
    return all;
  }
};

}  // namespace flyball::test
