// librdkafka's handles, with owners.
#pragma once

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include <librdkafka/rdkafka.h>

#include <flyball/detail/pinned.hpp>
#include <flyball/kafka.hpp>

#include "progress.hpp"
#include "support/warnings.hpp"

namespace flyball::detail {

template <auto Destroy>
struct destroyed_by {
  template <class T>
  void operator()(T* handle) const noexcept {
    Destroy(handle);
  }
};
template <class T, auto Destroy>
using kafka_owned = std::unique_ptr<T, destroyed_by<Destroy>>;

using kafka_config = kafka_owned<rd_kafka_conf_t, rd_kafka_conf_destroy>;
using kafka_failure = kafka_owned<rd_kafka_error_t, rd_kafka_error_destroy>;
using partition_list =
    kafka_owned<rd_kafka_topic_partition_list_t, rd_kafka_topic_partition_list_destroy>;

[[nodiscard]] partition_list list_of(std::span<const partition_id> ids);
[[nodiscard]] std::span<rd_kafka_topic_partition_t> elements_of(
    const rd_kafka_topic_partition_list_t& list);
[[nodiscard]] std::string name_of(const partition_id& id);
[[nodiscard]] int kafka_timeout(seconds time);
[[noreturn]] void throw_kafka_error(std::string_view what, rd_kafka_resp_err_t code);

// Throws std::invalid_argument naming a bad property.
[[nodiscard]] kafka_config config_from(const std::string& brokers,
                                       const kafka::property_map& properties);

class kafka_client : pinned {
 public:
  // Callbacks other than those for logs and errors find `owner` through owner_of().
  kafka_client(rd_kafka_type_t type, kafka_config config, warning_sink warn, void* owner);
  ~kafka_client();

  [[nodiscard]] rd_kafka_t* get() const { return handle_; }
  template <class Owner>
  [[nodiscard]] static Owner& owner_of(void* opaque) {
    return *static_cast<Owner*>(static_cast<kafka_client*>(opaque)->owner_);
  }

  // Throws kafka::error with the cause if no broker answers within ten seconds.
  void await_brokers();
  // Throws if the client has met an error that it does not recover from.
  void check() const;
  void warn(std::string_view message) const noexcept;

  // The first offsets or the ends of those partitions for which the brokers answer in time.
  enum class edge : std::uint8_t { first, end };
  [[nodiscard]] std::map<partition_id, std::int64_t> offsets_at(edge which,
                                                                std::span<const partition_id> ids,
                                                                seconds patience) const;

 private:
  static void on_log(const rd_kafka_t* handle, int level, const char* facility, const char* text);
  static void on_error(rd_kafka_t* handle, int code, const char* reason, void* opaque);

  warning_sink warn_;
  void* owner_;
  std::atomic<bool> has_answered_{false};
  // Written by whoever polls, and read before any other thread does.
  std::string last_error_;
  bool all_down_ = false;
  rd_kafka_t* handle_ = nullptr;
};

}  // namespace flyball::detail
