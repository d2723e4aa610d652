#include "outbox.hpp"

#include <array>
#include <cstdint>
#include <utility>

#include "scheduler/system_thread.hpp"
#include "support/require.hpp"

namespace flyball {
namespace detail {
namespace {

// NOLINTBEGIN(*-union-access,*-const-cast,*-reinterpret-cast,*-int-to-ptr): the library's interface
kafka_failure produce(rd_kafka_t* handle, const kafka::message& one, std::int64_t number) {
  std::vector<rd_kafka_vu_t> parts;
  const auto add = [&parts](rd_kafka_vtype_t type) -> auto& {
    return parts.emplace_back(rd_kafka_vu_t{.vtype = type, .u = {}}).u;
  };
  const auto add_bytes = [&](rd_kafka_vtype_t type, const std::optional<std::string>& bytes) {
    if (bytes) add(type).mem = {.ptr = const_cast<char*>(bytes->data()), .size = bytes->size()};
  };
  add(RD_KAFKA_VTYPE_TOPIC).cstr = one.topic.c_str();
  add(RD_KAFKA_VTYPE_MSGFLAGS).i = RD_KAFKA_MSG_F_COPY | RD_KAFKA_MSG_F_BLOCK;
  add(RD_KAFKA_VTYPE_OPAQUE).ptr = reinterpret_cast<void*>(static_cast<std::intptr_t>(number));
  add_bytes(RD_KAFKA_VTYPE_KEY, one.key);
  add_bytes(RD_KAFKA_VTYPE_VALUE, one.value);
  if (one.partition) add(RD_KAFKA_VTYPE_PARTITION).i32 = *one.partition;
  if (one.time) add(RD_KAFKA_VTYPE_TIMESTAMP).i64 = one.time->time_since_epoch().count();
  for (const auto& [name, value] : one.headers) {
    add(RD_KAFKA_VTYPE_HEADER).header = {.name = name.c_str(),
                                         .val = value ? value->data() : nullptr,
                                         .size = value ? std::ssize(*value) : 0};
  }
  return kafka_failure(rd_kafka_produceva(handle, parts.data(), parts.size()));
}

std::int64_t number_of(const rd_kafka_message_t& report) {
  return reinterpret_cast<std::intptr_t>(report._private);
}
// NOLINTEND(*-union-access,*-const-cast,*-reinterpret-cast,*-int-to-ptr)

}  // namespace

kafka_config kafka_outbox::config_for(kafka::producer_options& options) {
  kafka::property_map& properties = options.properties;
  require(!properties.contains("transactional.id") &&
              !properties.contains("delivery.report.only.error"),
          "a Kafka producer cannot have transactional.id or delivery.report.only.error");
  properties.try_emplace("enable.idempotence", "true");
  kafka_config config = config_from(options.brokers, properties);
  rd_kafka_conf_set_dr_msg_cb(config.get(), on_delivery);
  return config;
}

kafka_outbox::kafka_outbox(kafka::producer_options options)
    : client_(RD_KAFKA_PRODUCER, config_for(options), options.on_warning, this) {
  client_.await_brokers();
  const signal_block for_the_new_thread;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    const kafka_owned<rd_kafka_queue_t, rd_kafka_queue_destroy> reports(
        rd_kafka_queue_get_main(client_.get()));
    const std::stop_callback wake(stop, [&] { rd_kafka_queue_yield(reports.get()); });
    while (!stop.stop_requested()) rd_kafka_poll(client_.get(), 1000);
  });
}

kafka_outbox::~kafka_outbox() {
  thread_ = {};
  rd_kafka_purge(client_.get(), RD_KAFKA_PURGE_F_QUEUE | RD_KAFKA_PURGE_F_INFLIGHT);
  rd_kafka_poll(client_.get(), 0);
}

void kafka_outbox::on_delivery(rd_kafka_t* /*handle*/, const rd_kafka_message_t* report,
                               void* opaque) {
  auto& self = kafka_client::owner_of<kafka_outbox>(opaque);
  const std::lock_guard guard(self.mutex_);
  if (report->err == RD_KAFKA_RESP_ERR_NO_ERROR) {
    self.unconfirmed_.remove(number_of(*report));
  } else if (!self.failure_) {
    self.failure_ = std::string("a message to ") + rd_kafka_topic_name(report->rkt) +
                    " was not delivered: " + rd_kafka_err2str(report->err);
  }
  self.changed_.notify_all();
}

void kafka_outbox::send(const kafka::message& one) {
  require(!one.topic.empty(), "a Kafka message needs a topic");
  require(one.partition.value_or(0) >= 0, "a Kafka message's partition must be 0 or more");
  std::unique_lock guard(mutex_);
  throw_failure();
  const std::int64_t number = sent_;
  unconfirmed_.add(number);
  ++sent_;
  guard.unlock();
  const kafka_failure refusal = produce(client_.get(), one, number);
  if (!refusal) return;
  guard.lock();
  unconfirmed_.remove(number);
  changed_.notify_all();
  guard.unlock();
  client_.check();
  throw_kafka_error("cannot send to " + one.topic, rd_kafka_error_code(refusal.get()));
}

void kafka_outbox::await_confirmations(std::unique_lock<std::mutex>& guard) {
  const std::int64_t wanted = sent_;
  changed_.wait(guard, [&] { return failure_ || unconfirmed_.first().value_or(sent_) >= wanted; });
}

void kafka_outbox::throw_failure() const {
  if (failure_) throw kafka::error("flyball: Kafka: " + *failure_);
}

void kafka_outbox::flush() {
  std::unique_lock guard(mutex_);
  await_confirmations(guard);
  throw_failure();
}

void kafka_outbox::flush_at_end() noexcept {
  std::unique_lock guard(mutex_);
  if (sent_ > given_up_) await_confirmations(guard);
  if (failure_) client_.warn(*failure_);
}

void kafka_outbox::give_up() {
  const std::lock_guard guard(mutex_);
  given_up_ = sent_;
}

bool kafka_outbox::has_failed() const {
  const std::lock_guard guard(mutex_);
  return failure_.has_value();
}

std::int64_t kafka_outbox::sent() const {
  const std::lock_guard guard(mutex_);
  return sent_;
}

std::int64_t kafka_outbox::confirmed() const {
  const std::lock_guard guard(mutex_);
  return unconfirmed_.first().value_or(sent_);
}

void kafka_outbox::check() const {
  const std::lock_guard guard(mutex_);
  throw_failure();
}

}  // namespace detail

namespace kafka {

producer::producer(producer_options options)
    : outbox_(std::make_shared<detail::kafka_outbox>(std::move(options))) {}
producer::producer(producer&&) noexcept = default;

producer& producer::operator=(producer&& other) noexcept {
  producer old(std::move(other));
  std::swap(outbox_, old.outbox_);
  return *this;
}

producer::~producer() {
  if (outbox_) outbox_->flush_at_end();
}

void producer::send(const message& one) { outbox_->send(one); }
void producer::flush() { outbox_->flush(); }

}  // namespace kafka
}  // namespace flyball
