#include <flyball/restart.hpp>

#include <algorithm>
#include <utility>

#include <flyball/stream_options.hpp>

#include "resilience/restart/rules.hpp"
#include "scheduler/scheduler.hpp"
#include "scheduler/stripes.hpp"

namespace flyball {

// What each call keeps alive.
struct detail::restarter_parts {
  std::shared_ptr<scheduler> owner;
  std::shared_ptr<restart_learner> learner;
  std::shared_ptr<retry_budget> budget;
};

namespace {

detail::race_terms terms_of(const restarter_options& options) {
  detail::race_terms terms{
      .action = options.action, .max_attempts = options.max_attempts, .deadline = options.deadline};
  if (options.backoff) {
    const seconds usual_cap = std::max(retry_options().max_backoff, *options.backoff);
    terms.backoff = {.first = *options.backoff, .longest = options.max_backoff.value_or(usual_cap)};
  }
  return terms;
}

}  // namespace

restarter::restarter(pool& workers, restarter_options options)
    : scheduler_(detail::scheduler_of(workers).shared_from_this()), options_(std::move(options)) {
  terms_of(options_).check();
  if (!options_.budget) options_.budget = std::make_shared<retry_budget>();
  if (!options_.learner) options_.learner = std::make_shared<restart_learner>(workers);
  parts_ = std::make_shared<detail::striped_owner<detail::restarter_parts>>(
      std::make_shared<detail::restarter_parts>(
          detail::restarter_parts{scheduler_, options_.learner, options_.budget}));
}

std::shared_ptr<detail::race_handle> restarter::prepare(detail::attempt_body body) {
  const auto& parts = parts_->mine();
  auto rules = std::make_unique<detail::restart_rules>(
      std::shared_ptr<restart_learner>(parts, parts->learner.get()),
      std::shared_ptr<retry_budget>(parts, parts->budget.get()), true);
  return detail::make_race({parts, parts->owner.get()}, terms_of(options_), std::move(rules),
                           std::move(body));
}

}  // namespace flyball
