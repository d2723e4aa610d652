// A producer that numbers its messages, so that a consumer can tell which have been confirmed.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "client.hpp"
#include "open_list.hpp"

namespace flyball::detail {

class kafka_outbox {
 public:
  explicit kafka_outbox(kafka::producer_options options);
  kafka_outbox(const kafka_outbox&) = delete;
  kafka_outbox(kafka_outbox&&) = delete;
  kafka_outbox& operator=(const kafka_outbox&) = delete;
  kafka_outbox& operator=(kafka_outbox&&) = delete;
  // Drops what has not been sent.
  ~kafka_outbox();

  void send(const kafka::message& one);
  void flush();
  // The same, but an error becomes a warning.
  void flush_at_end() noexcept;
  // That is not to wait for what has been sent so far, as its records will be repeated.
  void give_up();

  [[nodiscard]] std::int64_t sent() const;
  // How many of the first messages have all been confirmed.
  [[nodiscard]] std::int64_t confirmed() const;
  [[nodiscard]] bool has_failed() const;
  // Throws if one could not be delivered.
  void check() const;

 private:
  [[nodiscard]] static kafka_config config_for(kafka::producer_options& options);
  void await_confirmations(std::unique_lock<std::mutex>& guard);
  void throw_failure() const;
  static void on_delivery(rd_kafka_t* handle, const rd_kafka_message_t* report, void* opaque);

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::int64_t sent_ = 0;
  std::int64_t given_up_ = 0;
  open_list<> unconfirmed_;
  std::optional<std::string> failure_;
  kafka_client client_;
  std::jthread thread_;
};

}  // namespace flyball::detail
