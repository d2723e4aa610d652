// The field `item` of a Redis stream's entries.
#include <algorithm>

#include <flyball/redis.hpp>

#include "xargs/queue_jobs.hpp"

namespace flyball::xargs {
namespace {

class redis_jobs final : public queue_jobs {
 public:
  explicit redis_jobs(const settings& asked) : queue_jobs(asked), entries_(*asked.redis) {}

  [[nodiscard]] tuning own_tuning() override { return entries_.shared_tuning(); }
  [[nodiscard]] std::uint64_t dead_letters() const override { return entries_.dead_letters(); }

 private:
  source_base& queue() override { return entries_; }

  bool fetch_messages(std::vector<job_ptr>& into, std::size_t most,
                      const std::stop_token& stop) override {
    std::vector<redis::entry> batch;
    std::exception_ptr error;
    bool more = true;
    try {
      more = entries_.fetch(batch, most, stop);
    } catch (...) {
      error = std::current_exception();
    }
    for (const redis::entry& entry : batch) {
      const auto field =
          std::ranges::find(entry.fields, "item", &redis::field_list::value_type::first);
      const auto text = field != entry.fields.end() ? std::optional(field->second) : std::nullopt;
      // One that has failed before runs alone, so that it takes no others with it.
      take(text, entry.id, entry.deliveries > 1, into)->redeliverable =
          entry.deliveries < asked().redis->max_deliveries;
    }
    if (error) std::rethrow_exception(error);
    return more;
  }

  redis::consumer entries_;
};

}  // namespace

std::unique_ptr<job_source> open_redis(const settings& asked) {
  return std::make_unique<redis_jobs>(asked);
}

}  // namespace flyball::xargs
