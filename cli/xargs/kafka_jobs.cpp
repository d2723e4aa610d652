// The values of a Kafka topic's records.
#include <stdexcept>

#include <fmt/core.h>

#include <flyball/kafka.hpp>

#include "xargs/queue_jobs.hpp"

namespace flyball::xargs {

#ifdef FLYBALL_WITH_KAFKA

namespace {

class kafka_jobs final : public queue_jobs {
 public:
  explicit kafka_jobs(const settings& asked)
      : queue_jobs(asked), records_(*asked.kafka), guide_(*records_.guide_to_events()) {}

  [[nodiscard]] std::uint64_t dead_letters() const override { return records_.dead_letters(); }
  [[nodiscard]] const detail::event_guide* guide_to_events() const override { return &guide_; }

 private:
  source_base& queue() override { return records_; }

  bool fetch_messages(std::vector<job_ptr>& into, std::size_t most,
                      const std::stop_token& stop) override {
    std::vector<kafka::record> batch;
    const bool more = records_.fetch(batch, most, stop);
    const std::vector<detail::event_facts>& facts = records_.guide_to_events()->fetched;
    for (std::size_t i = 0; i < batch.size(); ++i) {
      const kafka::record& one = batch[i];
      // A job's items are handed over together.
      if (i > 0 && facts[i].held_under != facts[i - 1].held_under) close_jobs(into);
      take(one.value, fmt::format("{}/{}/{}", one.topic, one.partition, one.offset), false, into)
          ->facts = facts[i];
    }
    close_jobs(into);
    guide_.fetched.clear();
    for (const job_ptr& one : into) guide_.fetched.push_back(one->facts);
    return more;
  }

  kafka::consumer records_;
  detail::event_guide guide_;
};

}  // namespace

std::unique_ptr<job_source> open_kafka(const settings& asked) {
  return std::make_unique<kafka_jobs>(asked);
}

#else

std::unique_ptr<job_source> open_kafka(const settings& /*asked*/) {
  throw std::invalid_argument("--kafka: this flyball was built without librdkafka");
}

#endif

}  // namespace flyball::xargs
