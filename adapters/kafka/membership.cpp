#include "membership.hpp"

#include <algorithm>
#include <chrono>
#include <string>
#include <utility>

#include <flyball/detail/future_state.hpp>

#include "group_end.hpp"
#include "scheduler/system_thread.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// For confirmations and for a commit, when a partition or the group is left.
constexpr seconds last_words = 10s;

std::optional<std::string> bytes_at(const void* data, std::size_t size) {
  if (data == nullptr) return std::nullopt;
  return std::optional<std::string>(std::in_place, static_cast<const char*>(data), size);
}

kafka::record to_record(const rd_kafka_message_t& raw) {
  kafka::record made{.topic = rd_kafka_topic_name(raw.rkt),
                     .partition = raw.partition,
                     .offset = raw.offset,
                     .key = bytes_at(raw.key, raw.key_len),
                     .value = bytes_at(raw.payload, raw.len)};
  rd_kafka_timestamp_type_t kind = RD_KAFKA_TIMESTAMP_NOT_AVAILABLE;
  const std::int64_t time = rd_kafka_message_timestamp(&raw, &kind);
  if (kind != RD_KAFKA_TIMESTAMP_NOT_AVAILABLE && time >= 0)
    made.time = kafka::timestamp(std::chrono::milliseconds(time));
  rd_kafka_headers_t* headers = nullptr;
  if (rd_kafka_message_headers(&raw, &headers) != RD_KAFKA_RESP_ERR_NO_ERROR) return made;
  const char* name = nullptr;
  const void* value = nullptr;
  for (std::size_t size = 0; rd_kafka_header_get_all(headers, made.headers.size(), &name, &value,
                                                     &size) == RD_KAFKA_RESP_ERR_NO_ERROR;)
    made.headers.push_back({.name = name, .value = bytes_at(value, size)});
  return made;
}

// Trying again would not help, or the client would pass over the records that it cannot read.
bool ends_the_run(rd_kafka_resp_err_t code) {
  switch (code) {
    case RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED:
    case RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED:
    case RD_KAFKA_RESP_ERR_INCONSISTENT_GROUP_PROTOCOL:
    case RD_KAFKA_RESP_ERR_INVALID_SESSION_TIMEOUT:
    case RD_KAFKA_RESP_ERR_INVALID_GROUP_ID:
    case RD_KAFKA_RESP_ERR_TOPIC_EXCEPTION:
    case RD_KAFKA_RESP_ERR_UNSUPPORTED_COMPRESSION_TYPE:
    case RD_KAFKA_RESP_ERR__AUTO_OFFSET_RESET:
    case RD_KAFKA_RESP_ERR__BAD_COMPRESSION:
    case RD_KAFKA_RESP_ERR__BAD_MSG:
    case RD_KAFKA_RESP_ERR__NOT_IMPLEMENTED:
    case RD_KAFKA_RESP_ERR__FATAL: return true;
    default: return false;
  }
}

bool is_cooperative(rd_kafka_t* handle) {
  const char* const protocol = rd_kafka_rebalance_protocol(handle);
  return protocol != nullptr && std::string_view(protocol) == "COOPERATIVE";
}

std::vector<partition_id> ids_in(const rd_kafka_topic_partition_list_t& list) {
  std::vector<partition_id> ids;
  for (const rd_kafka_topic_partition_t& one : elements_of(list))
    ids.push_back({one.topic, one.partition});
  return ids;
}

}  // namespace

kafka_config kafka_membership::config_for(const kafka::consumer_options& options) {
  kafka::property_map properties = options.properties;
  const bool commits =
      properties.try_emplace("enable.auto.commit", "false").first->second != "false";
  require(!commits, "enable.auto.commit must be false, or records that are not done could be lost");
  properties["enable.auto.offset.store"] = "false";
  properties["enable.partition.eof"] = "true";
  if (!options.dead_letter_topic.empty()) {
    // A pattern may match it. Of the letters in a topic's name, only the dot is special.
    std::string& ignored = properties["topic.blacklist"];
    ignored += ignored.empty() ? "^" : ",^";
    for (const char letter : options.dead_letter_topic)
      ignored += letter == '.' ? "[.]" : std::string(1, letter);
    ignored += '$';
  }
  properties["group.id"] = options.group;
  properties.try_emplace("auto.offset.reset", "earliest");
  kafka_config config = config_from(options.brokers, properties);
  rd_kafka_conf_set_rebalance_cb(config.get(), on_rebalance);
  return config;
}

kafka_membership::kafka_membership(kafka::consumer_options options,
                                   std::shared_ptr<kafka_outbox> outbox)
    : options_(std::move(options)),
      outbox_(std::move(outbox)),
      assignment_({.order = options_.order,
                   .partition_window = options_.partition_window,
                   .keeps_originals = !options_.dead_letter_topic.empty()}),
      client_(RD_KAFKA_CONSUMER, config_for(options_), options_.on_warning, this),
      commits_(client_) {
  client_.await_brokers();
  rd_kafka_poll_set_consumer(client_.get());
}

void kafka_membership::join() {
  const partition_list topics = list_of({});
  for (const std::string& name : options_.topics)
    rd_kafka_topic_partition_list_add(topics.get(), name.c_str(), RD_KAFKA_PARTITION_UA);
  if (const auto code = rd_kafka_subscribe(client_.get(), topics.get()))
    throw_kafka_error("cannot subscribe to the topics", code);
  const signal_block for_the_new_thread;
  thread_ = std::jthread([this](const std::stop_token& stop) { serve(stop); });
}

bool kafka_membership::fetch(std::vector<kafka::record>& into, std::vector<event_facts>& facts,
                             std::size_t most, const std::stop_token& stop) {
  if (!has_joined()) join();
  lock guard(mutex_);
  for_run_.wait(guard, stop, [&] {
    if (!error_) assignment_.take(into, facts, most);
    return !into.empty() || error_ || drained_;
  });
  if (into.empty() && error_) std::rethrow_exception(error_);
  if (assignment_.is_half_empty()) for_thread_.notify_one();
  return !into.empty() || !drained_;
}

std::unique_ptr<kafka::record> kafka_membership::take_original(std::uint64_t position) {
  const lock guard(mutex_);
  return assignment_.take_original(position);
}

void kafka_membership::settle(std::span<const receipt> ended) {
  const std::int64_t sent = outbox_ ? outbox_->sent() : 0;
  {
    const lock guard(mutex_);
    assignment_.settle(ended, sent);
  }
  for_run_.notify_one();
  // The run must not go on working if none of that can be committed.
  if (outbox_) outbox_->check();
}

void kafka_membership::leave() {
  thread_ = {};
  const lock guard(mutex_);
  if (error_) std::rethrow_exception(error_);
}

std::vector<kafka::partition_stats> kafka_membership::stats() const {
  lock guard(mutex_);
  std::vector<kafka::partition_stats> all = assignment_.stats();
  const std::vector<partition_id> ids = assignment_.ids();
  guard.unlock();
  // The client hears of a partition's end only while it fetches from it.
  const auto ends = client_.offsets_at(kafka_client::edge::end, ids, 2s);
  for (kafka::partition_stats& one : all) {
    std::int64_t first = -1;
    std::int64_t end = -1;
    rd_kafka_get_watermark_offsets(client_.get(), one.topic.c_str(), one.partition, &first, &end);
    if (const auto found = ends.find({one.topic, one.partition}); found != ends.end())
      end = found->second;
    if (one.offset && end >= 0) one.lag = std::max<std::int64_t>(end - *one.offset, 0);
  }
  return all;
}

template <class F>
void kafka_membership::guarded(const F& action) noexcept {
  try {
    action();
  } catch (...) {
    const lock guard(mutex_);
    if (!error_) error_ = std::current_exception();
    for_run_.notify_all();
  }
}

// After an error it still polls, so that what the run finishes meanwhile can be committed.
void kafka_membership::serve(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "flyball-kafka");
  while (!stop.stop_requested()) {
    guarded([&] { read(stop); });
    guarded([&] { keep_house(); });
  }
  guarded([&] { conclude(); });
}

// While the buffer is full it polls now and then all the same, which the group asks of a member.
// Each such poll may bring a record, so if that goes on, the partitions that send them are paused.
void kafka_membership::read(const std::stop_token& stop) {
  constexpr std::size_t most_in_a_batch = 512;
  lock guard(mutex_);
  if (assignment_.room_in_buffer().records == 0)
    for_thread_.wait_for(guard, stop, 50ms, [this] { return assignment_.is_half_empty(); });
  const assignment::room room = assignment_.room_in_buffer();
  guard.unlock();
  polls_while_full_ = room.records == 0 ? polls_while_full_ + 1 : 0;
  const std::size_t most = std::clamp<std::size_t>(room.records, 1, most_in_a_batch);
  constexpr std::size_t backlog = 4096;
  fetchers_may_sleep_ = fetchers_may_sleep_ || room.records == 0 || read_in_a_row_ >= backlog;
  int timeout = fetchers_may_sleep_ ? 0 : kafka_timeout(50ms);
  for (std::size_t count = 0, bytes = 0; count < most && bytes <= room.bytes; ++count) {
    const kafka_owned<rd_kafka_message_t, rd_kafka_message_destroy> raw(
        rd_kafka_consumer_poll(client_.get(), std::exchange(timeout, 0)));
    read_in_a_row_ = raw ? read_in_a_row_ + 1 : 0;
    if (!raw) break;
    if (raw->err != RD_KAFKA_RESP_ERR_NO_ERROR) {
      heed(*raw);
    } else {
      unpublished_.push_back(to_record(*raw));
      bytes += raw->len + raw->key_len;
    }
  }
  publish();
  if (read_in_a_row_ == 0 && room.records > 0 && std::exchange(fetchers_may_sleep_, false))
    rouse_fetchers();
}

// librdkafka 2.0 looks only once a second whether its queue has room again or a partition has been
// resumed, unless it has a request to send to that broker. The answer is not needed.
void kafka_membership::rouse_fetchers() {
  lock guard(mutex_);
  const std::vector<partition_id> ids = assignment_.ids();
  guard.unlock();
  static_cast<void>(client_.offsets_at(kafka_client::edge::end, ids, 1ms));
}

void kafka_membership::heed(const rd_kafka_message_t& notice) {
  publish();
  const std::string topic = notice.rkt != nullptr ? rd_kafka_topic_name(notice.rkt) : "";
  if (notice.err == RD_KAFKA_RESP_ERR__PARTITION_EOF) {
    const lock guard(mutex_);
    if (!error_) assignment_.reach_end({topic, notice.partition}, notice.offset);
    return;
  }
  client_.check();
  const std::string text = rd_kafka_message_errstr(&notice);
  if (ends_the_run(notice.err) ||
      (options_.drain && notice.err == RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART))
    throw kafka::error("flyball: Kafka: " + (topic.empty() ? text : topic + ": " + text));
  client_.warn(text);
}

// After an error nothing more is read, as the records that it has cost would pass for a gap.
void kafka_membership::publish() {
  constexpr std::size_t a_seconds_polls = 20;
  if (unpublished_.empty()) return;
  const clock::time_point now = clock::now();
  {
    const lock guard(mutex_);
    for (kafka::record& one : unpublished_) {
      if (!error_) assignment_.receive(std::move(one), now, polls_while_full_ >= a_seconds_polls);
    }
  }
  unpublished_.clear();
  for_run_.notify_one();
}

void kafka_membership::keep_house() {
  const clock::time_point now = clock::now();
  if (now < next_housekeeping_) return;
  next_housekeeping_ = now + 10ms;
  regulate();
  const bool commits = !commits_.is_busy() && now >= next_commit_;
  const std::int64_t confirmed = outbox_ ? outbox_->confirmed() : 0;
  lock guard(mutex_);
  assignment_.confirm(confirmed);
  const progress_map progress = commits ? assignment_.progress() : progress_map();
  const bool may_end = options_.drain && has_been_assigned_ && !drained_ &&
                       now >= next_end_check_ && assignment_.is_drained();
  const std::vector<partition_id> done = may_end ? assignment_.ids() : std::vector<partition_id>();
  guard.unlock();
  if (commits) {
    next_commit_ = deadline_after(options_.commit_interval);
    commits_.begin(progress);
  }
  if (outbox_) outbox_->check();
  if (!may_end) return;
  const bool drained = others_are_done(client_, options_.topics, done);
  next_end_check_ = clock::now() + 500ms;
  guard.lock();
  drained_ = drained;
  for_run_.notify_all();
}

void kafka_membership::regulate() {
  lock guard(mutex_);
  const assignment::flow_changes changes = assignment_.regulate(clock::now());
  guard.unlock();
  if (!changes.pause.empty())
    rd_kafka_pause_partitions(client_.get(), list_of(changes.pause).get());
  if (changes.resume.empty()) return;
  rd_kafka_resume_partitions(client_.get(), list_of(changes.resume).get());
  fetchers_may_sleep_ = true;
}

void kafka_membership::on_rebalance(rd_kafka_t* handle, rd_kafka_resp_err_t event,
                                    rd_kafka_topic_partition_list_t* list, void* opaque) {
  auto& self = kafka_client::owner_of<kafka_membership>(opaque);
  const bool gains = event == RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
  if (!self.closing_) {
    self.guarded([&] {
      self.publish();
      if (gains) {
        self.take_over(*list);
      } else {
        self.hand_over(ids_in(*list));
      }
    });
  }
  // The group waits for this call, whatever has gone wrong.
  self.guarded([&] {
    rd_kafka_resp_err_t code = RD_KAFKA_RESP_ERR_NO_ERROR;
    if (!is_cooperative(handle)) {
      code = rd_kafka_assign(handle, gains ? list : nullptr);
    } else if (const kafka_failure failure{gains ? rd_kafka_incremental_assign(handle, list)
                                                 : rd_kafka_incremental_unassign(handle, list)}) {
      code = rd_kafka_error_code(failure.get());
    }
    if (code != RD_KAFKA_RESP_ERR_NO_ERROR && !self.closing_)
      throw_kafka_error("cannot follow a rebalance", code);
  });
}

void kafka_membership::take_over(rd_kafka_topic_partition_list_t& list) {
  const progress_map starts = commits_.starting_points(ids_in(list));
  const lock guard(mutex_);
  for (rd_kafka_topic_partition_t& one : elements_of(list)) {
    const partition_id id{one.topic, one.partition};
    const auto start = starts.find(id);
    if (start != starts.end()) one.offset = start->second.offset;
    assignment_.add(id, start != starts.end() ? std::optional(start->second) : std::nullopt);
  }
  has_been_assigned_ = true;
}

template <class F>
bool kafka_membership::await_run(const F& is_over, clock::time_point deadline) {
  for (;; std::this_thread::sleep_for(2ms)) {
    const std::int64_t confirmed = outbox_ ? outbox_->confirmed() : 0;
    {
      const lock guard(mutex_);
      assignment_.confirm(confirmed);
      if (is_over()) return true;
    }
    if (clock::now() >= deadline) return false;
    if (outbox_ && outbox_->has_failed()) return false;
  }
}

// Partitions that are lost may already have another owner.
void kafka_membership::hand_over(std::span<const partition_id> ids) {
  const bool lost = rd_kafka_assignment_lost(client_.get()) != 0;
  lock guard(mutex_);
  const std::vector<lease> leases = assignment_.close(ids);
  guard.unlock();
  regulate();
  for (const lease& one : leases) std::stop_source(one.ending).request_stop();
  await_run([this] { return assignment_.closed_are_quiet(); },
            deadline_after(lost ? 0s : options_.hand_over_time));
  guard.lock();
  const progress_map last = assignment_.drop_closed();
  guard.unlock();
  for (const lease& one : leases) std::stop_source(one.ended).request_stop();
  commits_.remember(last);
  if (!lost) static_cast<void>(commits_.commit(last, deadline_after(last_words)));
}

void kafka_membership::conclude() {
  closing_ = true;
  committer::result result = committer::result::unanswered;
  guarded([&] {
    const bool confirmed =
        await_run([this] { return !assignment_.awaits_producer(); }, deadline_after(last_words));
    if (!confirmed && outbox_) outbox_->give_up();
    lock guard(mutex_);
    const progress_map last = assignment_.progress();
    guard.unlock();
    // A rebalance that this has not heard of yet may have taken the partitions.
    result = rd_kafka_assignment_lost(client_.get()) != 0
                 ? committer::result::rebalancing
                 : commits_.commit(last, deadline_after(last_words));
    if (outbox_) outbox_->check();
    if (!confirmed || result == committer::result::unanswered) {
      throw kafka::error(std::string("flyball: Kafka: the brokers have not confirmed the last ") +
                         (confirmed ? "commit" : "results") + ", so some records will be repeated");
    }
    if (result == committer::result::rebalancing)
      client_.warn("the group is rebalancing, so the last records of this run will be repeated");
  });
  // It would wait for the commit.
  if (result != committer::result::unanswered) rd_kafka_consumer_close(client_.get());
}

}  // namespace flyball::detail
