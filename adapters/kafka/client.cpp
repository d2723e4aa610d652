#include "client.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <limits>
#include <stdexcept>
#include <utility>

#include "scheduler/spin.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

using error_text = std::array<char, 512>;

void set_property(rd_kafka_conf_t& config, const std::string& name, const std::string& value) {
  error_text why{};
  if (rd_kafka_conf_set(&config, name.c_str(), value.c_str(), why.data(), why.size()) !=
      RD_KAFKA_CONF_OK) {
    throw std::invalid_argument("flyball: the Kafka property " + name + ": " + why.data());
  }
}

}  // namespace

partition_list list_of(std::span<const partition_id> ids) {
  partition_list list(rd_kafka_topic_partition_list_new(static_cast<int>(ids.size())));
  for (const partition_id& id : ids)
    rd_kafka_topic_partition_list_add(list.get(), id.topic.c_str(), id.number);
  return list;
}

std::span<rd_kafka_topic_partition_t> elements_of(const rd_kafka_topic_partition_list_t& list) {
  return {list.elems, static_cast<std::size_t>(list.cnt)};
}

std::string name_of(const partition_id& id) {
  return id.topic + " [" + std::to_string(id.number) + "]";
}

int kafka_timeout(seconds time) {
  return static_cast<int>(
      std::clamp<double>(1000 * time.count(), 0, std::numeric_limits<int>::max()));
}

void throw_kafka_error(std::string_view what, rd_kafka_resp_err_t code) {
  throw kafka::error("flyball: Kafka: " + std::string(what) + ": " + rd_kafka_err2str(code));
}

kafka_config config_from(const std::string& brokers, const kafka::property_map& properties) {
  require(!brokers.empty() || properties.contains("bootstrap.servers") ||
              properties.contains("metadata.broker.list"),
          "a Kafka client needs brokers, as HOST:PORT");
  kafka_config config(rd_kafka_conf_new());
  set_property(*config, "client.id", "flyball");
  set_property(*config, "log_level", "4");
  for (const auto& [name, value] : properties) set_property(*config, name, value);
  if (!brokers.empty()) set_property(*config, "bootstrap.servers", brokers);
  return config;
}

kafka_client::kafka_client(rd_kafka_type_t type, kafka_config config, warning_sink warn,
                           void* owner)
    : warn_(or_standard_error(std::move(warn))), owner_(owner) {
  rd_kafka_conf_set_opaque(config.get(), this);
  rd_kafka_conf_set_log_cb(config.get(), on_log);
  rd_kafka_conf_set_error_cb(config.get(), on_error);
  error_text why{};
  handle_ = rd_kafka_new(type, config.get(), why.data(), why.size());
  if (handle_ == nullptr) throw std::invalid_argument(std::string("flyball: Kafka: ") + why.data());
  static_cast<void>(config.release());  // NOLINT(bugprone-unused-return-value): the client has it
}

kafka_client::~kafka_client() {
  rd_kafka_destroy_flags(handle_, RD_KAFKA_DESTROY_F_NO_CONSUMER_CLOSE);
}

// The client logs each failed connection, and leaves out repeats.
void kafka_client::on_log(const rd_kafka_t* handle, int /*level*/, const char* facility,
                          const char* text) {
  const auto* const self = static_cast<const kafka_client*>(rd_kafka_opaque(handle));
  const std::string_view topic = facility;
  std::string_view words = text;
  if (const std::size_t end = words.find("]: ");
      words.starts_with("[thrd:") && end != std::string_view::npos)
    words.remove_prefix(end + 3);
  // At the start, a failure is thrown. And one set of properties serves consumers and producers.
  const bool is_noise =
      (topic == "FAIL" && !self->has_answered_) ||
      (topic == "CONFWARN" && words.find("will be ignored") != std::string_view::npos);
  if (!is_noise) self->warn(words);
}

void kafka_client::on_error(rd_kafka_t* /*handle*/, int code, const char* reason, void* opaque) {
  auto& self = *static_cast<kafka_client*>(opaque);
  if (self.has_answered_) return;
  if (code == RD_KAFKA_RESP_ERR__ALL_BROKERS_DOWN) {
    self.all_down_ = true;
  } else {
    self.last_error_ = reason;
  }
}

void kafka_client::warn(std::string_view message) const noexcept try {
  warn_("flyball: Kafka: " + std::string(message));
} catch (...) {  // NOLINT(bugprone-empty-catch): it may be called from the C library
}

void kafka_client::await_brokers() {
  using namespace std::chrono_literals;
  // A name may have several addresses, so the first refusal is not the last word.
  constexpr seconds time_for_refusals = 1500ms;
  const clock::time_point began = clock::now();
  for (seconds patience = 250ms; clock::now() - began < (all_down_ ? time_for_refusals : 10s);
       patience *= 2) {
    const rd_kafka_metadata_t* answer = nullptr;
    if (rd_kafka_metadata(handle_, 0, nullptr, &answer, kafka_timeout(patience)) ==
        RD_KAFKA_RESP_ERR_NO_ERROR) {
      rd_kafka_metadata_destroy(answer);
      has_answered_ = true;
      return;
    }
    rd_kafka_poll(handle_, 10);
    check();
  }
  throw kafka::error("flyball: Kafka: no broker answers" +
                     (last_error_.empty() ? "" : ": " + last_error_));
}

void kafka_client::check() const {
  error_text why{};
  if (rd_kafka_fatal_error(handle_, why.data(), why.size()) != RD_KAFKA_RESP_ERR_NO_ERROR)
    throw kafka::error(std::string("flyball: Kafka: ") + why.data());
}

std::map<partition_id, std::int64_t> kafka_client::offsets_at(edge which,
                                                              std::span<const partition_id> ids,
                                                              seconds patience) const {
  std::map<partition_id, std::int64_t> found;
  if (ids.empty()) return found;
  const partition_list list = list_of(ids);
  // The protocol takes these in place of a time.
  for (rd_kafka_topic_partition_t& one : elements_of(*list))
    one.offset = which == edge::end ? RD_KAFKA_OFFSET_END : RD_KAFKA_OFFSET_BEGINNING;
  rd_kafka_offsets_for_times(handle_, list.get(), kafka_timeout(patience));
  for (const rd_kafka_topic_partition_t& one : elements_of(*list)) {
    if (one.err == RD_KAFKA_RESP_ERR_NO_ERROR && one.offset >= 0)
      found[{one.topic, one.partition}] = one.offset;
  }
  return found;
}

}  // namespace flyball::detail
