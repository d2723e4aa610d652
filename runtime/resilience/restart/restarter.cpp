#include <flyball/restart.hpp>

#include <utility>
#include <vector>

#include "resilience/race.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball {
namespace {

class restart_rules final : public detail::race_rules {
 public:
  explicit restart_rules(const restarter_options& options)
      : learner_(options.learner), budget_(options.budget) {}

  std::string begin() override {
    if (attempts_.empty()) budget_->earn();
    attempts_.push_back(learner_->begin());
    return {};
  }

  std::optional<seconds> timeout(std::size_t attempt) override {
    return attempts_.at(attempt).timeout();
  }

  void end(std::size_t attempt, ending how, seconds ran) override {
    restart_learner::attempt over = std::move(attempts_.at(attempt));
    if (how == ending::completed) over.completed(ran);
    if (how == ending::cut) over.cut(ran);
  }

  bool may_follow(std::size_t /*attempt*/, std::optional<seconds> /*running*/) override {
    return budget_->try_spend(detail::steady_moment());
  }

 private:
  std::shared_ptr<restart_learner> learner_;
  std::shared_ptr<retry_budget> budget_;
  std::vector<restart_learner::attempt> attempts_;
};

detail::race_terms terms_of(const restarter_options& options) {
  return {.action = options.action,
          .max_attempts = options.max_attempts,
          .deadline = options.deadline,
          .backoff = options.backoff};
}

}  // namespace

restarter::restarter(pool& workers, restarter_options options)
    : scheduler_(detail::scheduler_of(workers).shared_from_this()), options_(std::move(options)) {
  terms_of(options_).check();
  if (!options_.budget) options_.budget = std::make_shared<retry_budget>();
  if (!options_.learner) options_.learner = std::make_shared<restart_learner>(workers);
}

std::shared_ptr<detail::race_handle> restarter::prepare(detail::attempt_body body) {
  return detail::make_race(scheduler_, terms_of(options_),
                           std::make_unique<restart_rules>(options_), std::move(body));
}

}  // namespace flyball
