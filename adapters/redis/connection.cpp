#include "connection.hpp"

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <pthread.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <iostream>
#include <mutex>
#include <random>
#include <utility>

#include <flyball/detail/pinned.hpp>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// Worth another try.
class redis_away : public redis::error {
 public:
  using redis::error::error;
};

// hiredis writes without MSG_NOSIGNAL, and a lost server must not kill the process.
class without_sigpipe : pinned {
 public:
  without_sigpipe() {
    sigemptyset(&pipe_);
    sigaddset(&pipe_, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &pipe_, &before_);
  }
  ~without_sigpipe() {
    const timespec at_once{};
    sigtimedwait(&pipe_, nullptr, &at_once);
    pthread_sigmask(SIG_SETMASK, &before_, nullptr);
  }

 private:
  sigset_t pipe_{};
  sigset_t before_{};
};

redis_reply copy_of(const redisReply& raw) {
  redis_reply reply{.text = raw.str != nullptr ? std::string(raw.str, raw.len) : "",
                    .number = raw.integer,
                    .items = {},
                    .is_error = raw.type == REDIS_REPLY_ERROR};
  for (const redisReply* item : std::span(raw.element, raw.elements)) {
    reply.items.push_back(copy_of(*item));
  }
  return reply;
}

// The server is starting, busy, full or failing over, or the stream or group has been deleted.
bool passes(std::string_view refusal) {
  constexpr auto codes = std::to_array<std::string_view>(
      {"LOADING ", "BUSY ", "TRYAGAIN ", "MASTERDOWN ", "READONLY ", "NOREPLICAS ", "NOGROUP ",
       "UNBLOCKED ", "ERR max number of clients"});
  return std::ranges::any_of(codes,
                             [&](std::string_view code) { return refusal.starts_with(code); });
}

void sleep_unless_stopped(seconds time, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock guard(mutex);
  std::condition_variable_any().wait_for(guard, stop, time, [] { return false; });
  if (stop.stop_requested()) throw redis_interrupted();
}

}  // namespace

warning_sink or_standard_error(warning_sink given) {
  if (given) return given;
  return [](std::string_view message) { std::cerr << std::string(message) + "\n"; };
}

std::string whole_milliseconds(seconds time) {
  return std::to_string(std::chrono::ceil<std::chrono::milliseconds>(time).count());
}

redis_command xadd(const std::string& stream, const redis::field_list& fields) {
  require(!fields.empty(), "a Redis entry needs at least one field");
  redis_command command{"XADD", stream, "*"};
  for (const auto& [name, value] : fields) command.insert(command.end(), {name, value});
  return command;
}

void redis_connection::closer::operator()(redisContext* context) const { redisFree(context); }

redis_connection::redis_connection(std::string_view url, seconds reconnect_for, warning_sink warn,
                                   std::vector<redis_command> setup)
    : address_(parse_redis_url(url)),
      reconnect_for_(reconnect_for),
      warn_(std::move(warn)),
      setup_(std::move(setup)) {
  require(reconnect_for >= seconds(0), "reconnect_for must be 0 or more");
  connect();
}

std::string redis_connection::about(std::string_view problem) const {
  return "flyball: Redis at " + address_.host + ":" + std::to_string(address_.port) + ": " +
         std::string(problem);
}

void redis_connection::connect() {
  constexpr timeval patience{.tv_sec = 10, .tv_usec = 0};
  context_.reset(redisConnectWithTimeout(address_.host.c_str(), address_.port, patience));
  if (!context_) throw std::bad_alloc();
  if (context_->err != 0 || redisSetTimeout(context_.get(), patience) != REDIS_OK) {
    throw redis_away(about(std::string("cannot connect: ") + context_->errstr));
  }
  fcntl(context_->fd, F_SETFD, FD_CLOEXEC);

  // One at a time: nothing may be done in the wrong database.
  const auto ask = [this](const redis_command& command) { exchange({&command, 1}); };
  if (address_.password && address_.user.empty()) ask({"AUTH", *address_.password});
  if (address_.password && !address_.user.empty()) ask({"AUTH", address_.user, *address_.password});
  if (address_.database != 0) ask({"SELECT", std::to_string(address_.database)});
  ask({"PING"});
  exchange(setup_);
}

std::vector<redis_reply> redis_connection::exchange(std::span<const redis_command> commands) {
  const without_sigpipe shield;
  for (const redis_command& command : commands) {
    std::vector<const char*> words;
    std::vector<std::size_t> lengths;
    for (const std::string& word : command) {
      words.push_back(word.data());
      lengths.push_back(word.size());
    }
    if (redisAppendCommandArgv(context_.get(), static_cast<int>(words.size()), words.data(),
                               lengths.data()) != REDIS_OK) {
      throw redis_away(about(context_->errstr));
    }
  }
  std::vector<redis_reply> replies;
  while (replies.size() < commands.size()) {
    void* raw = nullptr;
    if (redisGetReply(context_.get(), &raw) != REDIS_OK) throw redis_away(about(context_->errstr));
    const std::unique_ptr<void, void (*)(void*)> owned(raw, freeReplyObject);
    replies.push_back(copy_of(*static_cast<const redisReply*>(raw)));
  }
  for (std::size_t i = 0; i < replies.size(); ++i) {
    const std::string& text = replies[i].text;
    if (!replies[i].is_error || text.starts_with("BUSYGROUP ")) continue;
    const std::string message = about(commands[i].front() + ": " + text);
    if (passes(text)) throw redis_away(message);
    throw redis::error(message);
  }
  return replies;
}

std::vector<redis_reply> redis_connection::send_all(std::span<const redis_command> commands,
                                                    const std::stop_token& stop) {
  if (commands.empty()) return {};
  std::optional<clock::time_point> lost_at;
  for (seconds backoff = 50ms;; backoff = std::min<seconds>(2 * backoff, 2s)) {
    try {
      if (!context_) {
        connect();
        reconnected_at_ = clock::now();
      }
      return exchange(commands);
    } catch (const redis_away& away) {
      context_.reset();
      if (clock::now() - lost_at.value_or(clock::now()) >= reconnect_for_) throw;
      if (!lost_at) warn_(std::string(away.what()) + "; trying again");
      lost_at = lost_at.value_or(clock::now());
    } catch (...) {
      context_.reset();
      throw;
    }
    std::random_device chance;
    sleep_unless_stopped(backoff * std::uniform_real_distribution(0.5, 1.0)(chance), stop);
  }
}

redis_reply redis_connection::send(const redis_command& command, const std::stop_token& stop) {
  return std::move(send_all({&command, 1}, stop).front());
}

}  // namespace flyball::detail
