#include "connection.hpp"

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <pthread.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <mutex>
#include <random>
#include <utility>

#include <flyball/detail/pinned.hpp>

#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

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

// A refusal reads "COMMAND: reply". Redis 6 puts a script's error behind words of its own.
bool has_code(std::string_view refusal, std::string_view code) {
  const std::string_view reply = refusal.substr(refusal.find(' ') + 1);
  const std::string word = std::string(code) + " ";
  return reply.starts_with(word) || (refusal.starts_with("EVAL: ERR Error running script") &&
                                     (reply.find(" " + word) != std::string_view::npos ||
                                      reply.find("-" + word) != std::string_view::npos));
}

// The server is starting, busy, full, unable to save or failing over, or the group has been
// deleted.
bool passes(std::string_view refusal) {
  constexpr auto codes = std::to_array<std::string_view>(
      {"LOADING", "BUSY", "OOM", "MISCONF", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN", "READONLY",
       "NOREPLICAS", "NOGROUP", "UNBLOCKED", "ERR max number of"});
  return std::ranges::any_of(codes, [&](std::string_view code) { return has_code(refusal, code); });
}

// A server that does not know a command quotes its arguments, perhaps cut short or altered.
std::string refusal_of(const redis_command& command, const std::string& reply) {
  const bool is_secret = command.front() == "AUTH" || reply.starts_with("ERR unknown command");
  return command.front() + ": " +
         std::string(trim(std::string_view(reply).substr(
             0, is_secret ? reply.find_first_of("'`\"") : std::string::npos)));
}

void sleep_unless_stopped(seconds time, const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock guard(mutex);
  std::condition_variable_any().wait_for(guard, stop, time, [] { return false; });
  if (stop.stop_requested()) throw redis_interrupted();
}

}  // namespace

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

redis_connection::redis_connection(std::string_view url, connection_terms terms)
    : address_(parse_redis_url(url)), terms_(std::move(terms)) {
  require(terms_.reconnect_for >= seconds(0), "reconnect_for must be 0 or more");
  open();
  try {
    send_once({"PING"});
  } catch (const redis_away&) {
    if (!is_connected()) throw;
    send({"PING"});
  }
  reconnected_at_.reset();
}

std::string redis_connection::about(std::string_view problem) const {
  const std::string place = address_.socket.empty()
                                ? address_.host + ":" + std::to_string(address_.port)
                                : address_.socket;
  return "flyball: Redis at " + place + ": " + std::string(problem);
}

void redis_connection::open() {
  constexpr timeval patience{.tv_sec = 10, .tv_usec = 0};
  logged_in_ = false;
  std::unique_ptr<redisContext, closer> made(
      address_.socket.empty()
          ? redisConnectWithTimeout(address_.host.c_str(), address_.port, patience)
          : redisConnectUnixWithTimeout(address_.socket.c_str(), patience));
  if (!made) throw std::bad_alloc();
  if (made->err != 0 || redisSetTimeout(made.get(), patience) != REDIS_OK)
    throw redis_away(about(std::string("cannot connect: ") + made->errstr));
  fcntl(made->fd, F_SETFD, FD_CLOEXEC);
  context_ = std::move(made);
}

// One at a time: nothing may be done in the wrong database.
void redis_connection::log_in() {
  if (address_.password && address_.user.empty()) demand({"AUTH", *address_.password});
  if (address_.password && !address_.user.empty())
    demand({"AUTH", address_.user, *address_.password});
  if (address_.database != 0) demand({"SELECT", std::to_string(address_.database)});
  logged_in_ = true;
}

void redis_connection::demand(const redis_command& command) {
  answers got(1);
  const std::optional<std::string> refusal = exchange({&command, 1}, got);
  if (refusal && !has_code(*refusal, "BUSYGROUP")) throw_refusal(*refusal);
}

void redis_connection::throw_refusal(const std::string& refusal) const {
  if (passes(refusal)) throw redis_away(about(refusal));
  if (has_code(refusal, "NOPERM") || has_code(refusal, "ERR unknown"))
    throw redis_forbidden(about(refusal));
  throw redis::error(about(refusal));
}

std::optional<std::string> redis_connection::exchange(std::span<const redis_command> commands,
                                                      answers& got) {
  const without_sigpipe shield;
  const auto broken = [this] {
    const auto lost = std::exchange(context_, nullptr);
    return redis_away(about(lost->errstr));
  };
  for (std::size_t i = 0; i < commands.size(); ++i) {
    if (got[i]) continue;
    std::vector<const char*> words;
    std::vector<std::size_t> lengths;
    for (const std::string& word : commands[i]) {
      words.push_back(word.data());
      lengths.push_back(word.size());
    }
    if (redisAppendCommandArgv(context_.get(), static_cast<int>(words.size()), words.data(),
                               lengths.data()) != REDIS_OK) {
      throw broken();
    }
  }
  std::optional<std::string> refusal;
  for (std::size_t i = 0; i < commands.size(); ++i) {
    if (got[i]) continue;
    void* raw = nullptr;
    if (redisGetReply(context_.get(), &raw) != REDIS_OK) throw broken();
    const std::unique_ptr<void, void (*)(void*)> owned(raw, freeReplyObject);
    redis_reply reply = copy_of(*static_cast<const redisReply*>(raw));
    if (!reply.is_error) {
      got[i] = std::move(reply);
    } else if (!refusal) {
      refusal = refusal_of(commands[i], reply.text);
    }
  }
  return refusal;
}

void redis_connection::attempt(std::span<const redis_command> commands, answers& got) {
  if (!context_) {
    open();
    reconnected_at_ = clock::now();
  }
  if (!logged_in_) log_in();
  std::optional<std::string> refusal = exchange(commands, got);
  // Only then, as a full server refuses it even for a group that exists.
  if (refusal && (has_code(*refusal, "NOGROUP") || has_code(*refusal, "UNBLOCKED")) &&
      !terms_.create_group.empty()) {
    demand(terms_.create_group);
    refusal = exchange(commands, got);
  }
  if (refusal) throw_refusal(*refusal);
}

std::vector<redis_reply> redis_connection::send_all(std::span<const redis_command> commands,
                                                    const std::stop_token& stop) {
  answers got(commands.size());
  clock::time_point lost_at = no_outage;
  for (seconds backoff = 50ms; !commands.empty(); backoff *= 2) {
    try {
      attempt(commands, got);
      if (terms_.outage != nullptr) *terms_.outage = no_outage;
      break;
    } catch (const redis_away& away) {
      context_.reset();  // after a failover, the name may lead to another server
      const bool is_news = lost_at == no_outage;
      lost_at = std::min(lost_at, clock::now());
      if (terms_.outage != nullptr)
        *terms_.outage = lost_at = std::min(lost_at, terms_.outage->load());
      if (clock::now() - lost_at >= terms_.reconnect_for) throw;
      if (is_news) terms_.warn(std::string(away.what()) + "; trying again");
    }
    backoff = std::min(backoff, terms_.longest_backoff);
    std::random_device chance;
    sleep_unless_stopped(backoff * std::uniform_real_distribution(0.5, 1.0)(chance), stop);
  }
  std::vector<redis_reply> replies;
  replies.reserve(got.size());
  for (std::optional<redis_reply>& one : got)
    replies.push_back(std::move(one).value_or(redis_reply()));
  return replies;
}

redis_reply redis_connection::send(const redis_command& command, const std::stop_token& stop) {
  return std::move(send_all({&command, 1}, stop).front());
}

redis_reply redis_connection::send_once(const redis_command& command) {
  answers got(1);
  attempt({&command, 1}, got);
  return std::move(got.front()).value_or(redis_reply());
}

}  // namespace flyball::detail
