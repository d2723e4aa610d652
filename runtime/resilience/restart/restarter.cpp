#include <flyball/restart.hpp>

#include <algorithm>
#include <utility>

#include <flyball/stream_options.hpp>

#include "resilience/restart/rules.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball {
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
}

std::shared_ptr<detail::race_handle> restarter::prepare(detail::attempt_body body) {
  return detail::make_race(
      scheduler_, terms_of(options_),
      std::make_unique<detail::restart_rules>(options_.learner, options_.budget, true),
      std::move(body));
}

}  // namespace flyball
