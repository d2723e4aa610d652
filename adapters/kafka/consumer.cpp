#include <flyball/kafka.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <initializer_list>
#include <mutex>
#include <utility>

#include "membership.hpp"
#include "scheduler/error_box.hpp"
#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::kafka {
namespace {

using detail::require;

consumer_options checked(consumer_options options) {
  using namespace std::chrono_literals;
  const std::vector<std::string>& topics = options.topics;
  if (options.group.empty() && options.properties.contains("group.id"))
    options.group = options.properties.at("group.id");
  require(!topics.empty() && std::ranges::none_of(topics, &std::string::empty),
          "a Kafka consumer needs the name of a topic");
  require(!options.group.empty(), "a Kafka consumer needs the name of a group");
  require(!options.drain ||
              std::ranges::none_of(topics, [](const auto& name) { return name.starts_with('^'); }),
          "drain needs the topics' names, not a regular expression");
  require(std::ranges::count(topics, options.dead_letter_topic) == 0,
          "dead_letter_topic must not be one of the topics");
  require(options.commit_interval >= 0s, "commit_interval must be 0 or more");
  require(options.hand_over_time >= 0s, "hand_over_time must be 0 or more");
  require(options.partition_window >= 1, "partition_window must be at least 1");
  return options;
}

message dead_letter_of(record failed, const consumer_options& options, std::string cause) {
  constexpr std::size_t longest_cause = 1000;
  cause.resize(std::min(cause.size(), longest_cause));
  failed.headers.insert(failed.headers.end(),
                        {{"flyball-topic", failed.topic},
                         {"flyball-partition", std::to_string(failed.partition)},
                         {"flyball-offset", std::to_string(failed.offset)},
                         {"flyball-group", options.group},
                         {"flyball-error", std::move(cause)}});
  return {.topic = options.dead_letter_topic,
          .key = std::move(failed.key),
          .value = std::move(failed.value),
          .headers = std::move(failed.headers)};
}

std::string sample(std::string name, std::initializer_list<std::string> labels,
                   std::int64_t value) {
  for (const std::string& label : labels)
    name.append(&label == labels.begin() ? "{" : ",").append(label);
  return name + "} " + std::to_string(value) + "\n";
}

}  // namespace

std::size_t record::bytes() const {
  const auto size_of = [](const std::optional<std::string>& text) {
    return text ? text->size() : 0;
  };
  std::size_t total = sizeof(record) + topic.size() + size_of(key) + size_of(value);
  for (const header& one : headers) total += sizeof(header) + one.name.size() + size_of(one.value);
  return total;
}

class consumer::impl {
 public:
  impl(consumer_options given, std::shared_ptr<detail::kafka_outbox> output)
      : options(checked(std::move(given))),
        guide{.has_keys = options.order != ordering::none,
              .most_of_a_lease = options.partition_window},
        outbox_(std::move(output)) {
    if (!outbox_ && !options.dead_letter_topic.empty()) {
      outbox_ = std::make_shared<detail::kafka_outbox>(
          producer_options{.brokers = options.brokers,
                           .properties = options.properties,
                           .on_warning = options.on_warning});
    }
    member_ = std::make_shared<detail::kafka_membership>(options, outbox_);
  }

  // Null between runs.
  [[nodiscard]] std::shared_ptr<detail::kafka_membership> member() const {
    const std::lock_guard guard(mutex_);
    return member_;
  }

  bool fetch(std::vector<record>& into, std::size_t most, const std::stop_token& stop) {
    guide.fetched.clear();
    auto current = member();
    if (!current) {
      current = std::make_shared<detail::kafka_membership>(options, outbox_);
      const std::lock_guard guard(mutex_);
      member_ = current;
    }
    return current->fetch(into, guide.fetched, most, stop);
  }

  // A record whose letter cannot be sent stays open, and so do all later ones, for their order.
  void acknowledge(std::span<const receipt> ended) {
    const auto current = member();
    if (!current) return;
    const auto has_failed = [](const receipt& one) { return one.fate == event_fate::failed; };
    if (!letter_refused_ && std::ranges::none_of(ended, has_failed)) {
      current->settle(ended);
      return;
    }
    std::vector<receipt> notes(ended.begin(), ended.end());
    std::exception_ptr error;
    for (receipt& one : notes) {
      if (letter_refused_) one.fate = event_fate::unfinished;
      if (!has_failed(one)) continue;
      one.fate = event_fate::unfinished;
      const auto original = current->take_original(one.position);
      if (!original) continue;
      try {
        outbox_->send(dead_letter_of(std::move(*original), options, detail::message_of(one.error)));
        one.fate = event_fate::failed;
        ++dead_letters;
      } catch (...) {
        error = std::current_exception();
        letter_refused_ = true;
      }
    }
    current->settle(notes);
    if (error) std::rethrow_exception(error);
  }

  void finish() {
    letter_refused_ = false;
    const auto current = member();
    if (!current || !current->has_joined()) return;
    {
      const std::lock_guard guard(mutex_);
      member_.reset();
    }
    current->leave();
  }

  consumer_options options;
  detail::event_guide guide;
  std::atomic<std::uint64_t> dead_letters{0};

 private:
  std::shared_ptr<detail::kafka_outbox> outbox_;
  bool letter_refused_ = false;  // in this run
  mutable std::mutex mutex_;
  std::shared_ptr<detail::kafka_membership> member_;
};

consumer::consumer(consumer_options options) {
  auto output = options.output != nullptr ? options.output->outbox_ : nullptr;
  impl_ = std::make_unique<impl>(std::move(options), std::move(output));
}
consumer::consumer(consumer&&) noexcept = default;
consumer& consumer::operator=(consumer&&) noexcept = default;
consumer::~consumer() = default;

std::vector<partition_stats> consumer::partitions() const {
  const auto current = impl_->member();
  return current ? current->stats() : std::vector<partition_stats>();
}

std::string consumer::metrics() const {
  const std::vector<partition_stats> all = partitions();
  const std::string group = detail::metric_label("group", detail::valid_utf8(impl_->options.group));
  std::string page;
  const auto family = [&](const std::string& name, const std::string& type, const char* help) {
    page += "# HELP " + name + " " + help + "\n# TYPE " + name + " " + type + "\n";
  };
  const auto gauges = [&](const std::string& name, const char* help, const auto& value_of) {
    family(name, "gauge", help);
    for (const partition_stats& one : all) {
      const std::optional<std::int64_t> value = value_of(one);
      if (!value) continue;
      page += sample(name,
                     {group, detail::metric_label("topic", one.topic),
                      detail::metric_label("partition", std::to_string(one.partition))},
                     *value);
    }
  };
  gauges("flyball_kafka_lag", "Offsets from the first record that is not done to the end.",
         [](const partition_stats& one) { return one.lag; });
  gauges("flyball_kafka_records_in_run", "Records between the source and the sink.",
         [](const partition_stats& one) { return static_cast<std::int64_t>(one.in_run); });
  gauges("flyball_kafka_paused", "1 while a partition is paused.",
         [](const partition_stats& one) { return one.paused ? 1 : 0; });
  const std::string letters = "flyball_kafka_dead_letters_total";
  family(letters, "counter", "Records sent to the dead-letter topic.");
  return page + sample(letters, {group}, static_cast<std::int64_t>(dead_letters()));
}

std::uint64_t consumer::dead_letters() const { return impl_->dead_letters; }

bool consumer::fetch(std::vector<record>& into, std::size_t most, std::stop_token stop) {
  return impl_->fetch(into, most, stop);
}

void consumer::acknowledge(std::span<const receipt> ended) { impl_->acknowledge(ended); }
bool consumer::keeps_failures() const { return !impl_->options.dead_letter_topic.empty(); }
void consumer::finish() { impl_->finish(); }
const detail::event_guide* consumer::guide_to_events() const { return &impl_->guide; }

}  // namespace flyball::kafka
