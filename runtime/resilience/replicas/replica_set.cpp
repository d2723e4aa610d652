#include <flyball/replicas.hpp>

#include <utility>
#include <vector>

#include "resilience/race.hpp"
#include "resilience/replicas/core.hpp"
#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball {
namespace {

using detail::replica_table;
using detail::steady_moment;

class replica_rules final : public detail::race_rules {
 public:
  explicit replica_rules(std::shared_ptr<detail::replica_core> core) : core_(std::move(core)) {}

  std::string begin() override {
    if (visits_.empty()) core_->options().budget->earn();
    return core_->with_table([this](replica_table& table) {
      const auto chosen = table.best(visits_, steady_moment());
      if (!chosen) throw no_replica();
      table.sent(*chosen);
      visits_.push_back({.replica = *chosen});
      return table.name(*chosen);
    });
  }

  std::optional<seconds> timeout(std::size_t attempt) override {
    return core_->with_table(
        [&](const replica_table& table) { return table.timeout(visits_.at(attempt).replica); });
  }

  void overran(std::size_t attempt) override {
    core_->with_table(
        [&](replica_table& table) { table.overran(visits_.at(attempt).replica, steady_moment()); });
    core_->reschedule();
  }

  void end(std::size_t attempt, ending how, seconds ran) override {
    detail::replica_visit& visit = visits_.at(attempt);
    visit.failed = how == ending::failed || how == ending::bad_item;
    bad_item_ = bad_item_ || how == ending::bad_item;
    const bool troubled = core_->with_table([&](replica_table& table) {
      const bool was_healthy = table.is_healthy(visit.replica);
      if (how == ending::completed) table.answered(visit.replica, ran, steady_moment());
      if (how == ending::failed) table.failed(visit.replica, steady_moment());
      // A bad item is no fault of the replica, nor is its time that of an answer.
      if (how == ending::cut || how == ending::bad_item)
        table.abandoned(visit.replica, ran, steady_moment());
      return how == ending::failed || !was_healthy;
    });
    if (troubled) core_->reschedule();
  }

  // Moving from a broken replica to a healthy one does not multiply the load on either.
  bool may_follow(std::size_t attempt, std::optional<seconds> running) override {
    return core_->with_table([&](const replica_table& table) {
      const moment now = steady_moment();
      const auto next = table.best(visits_, now);
      if (!next) return false;
      const bool broken =
          running ? table.is_hopeless(visits_.at(attempt).replica, *running) : !bad_item_;
      return table.options().budget->try_spend(now) || (broken && table.is_healthy(*next));
    });
  }

 private:
  std::shared_ptr<detail::replica_core> core_;
  std::vector<detail::replica_visit> visits_;
  bool bad_item_ = false;
};

detail::race_terms terms_of(const detail::replica_core& core) {
  return {.action = when_slow::hedge,
          .max_attempts = core.options().max_attempts.value_or(core.size() + 1),
          .deadline = core.options().deadline,
          .backoff = detail::backoff_schedule{}};
}

}  // namespace

replica_set::replica_set(pool& workers, std::vector<std::string> names, probe ping,
                         replica_set_options options)
    : scheduler_(detail::scheduler_of(workers).shared_from_this()) {
  detail::require(ping != nullptr, "a replica set needs a probe");
  if (!options.budget) options.budget = std::make_shared<retry_budget>();
  core_ = std::make_shared<detail::replica_core>(
      scheduler_, replica_table(std::move(names), std::move(options)), std::move(ping));
  terms_of(*core_).check();
  core_->open();
}

replica_set::~replica_set() { core_->close(); }

void replica_set::mark_down(std::string_view name) {
  core_->with_table([name](replica_table& table) { table.mark(name, true); });
}

void replica_set::mark_up(std::string_view name) {
  core_->with_table([name](replica_table& table) { table.mark(name, false); });
  core_->reschedule();
}

std::vector<replica_status> replica_set::status() const {
  return core_->with_table([](const replica_table& table) {
    std::vector<replica_status> all;
    all.reserve(table.size());
    for (std::size_t i = 0; i < table.size(); ++i) all.push_back(table.status(i));
    return all;
  });
}

std::shared_ptr<detail::race_handle> replica_set::prepare(detail::attempt_body request) {
  return detail::make_race(scheduler_, terms_of(*core_), std::make_unique<replica_rules>(core_),
                           std::move(request));
}

}  // namespace flyball
